"""From scribbled images to a classifier, and its score on strokes that were left out."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ...api.model import AFGraph, engine_for, pipeline_of
from ...engine.jobs import Plan
from ...engine.precision import full_precision
from ...engine.threads import Map
from ...engine.transfers import download, move_all, upload
from ...graphs.stage import FeatureGroup
from ...images.checked import CheckedImage
from ...images.label_maps import as_label_map
from ...io.annotation_files import MAX_LABEL
from ...linalg.logistic import softmax_regression
from ...partition.solution import Solution
from ...pipeline.algorithm import solve
from ...pipeline.samples import Sample, prepare_sample
from ..learners import fitted_with
from .state import CellTables, ClassifierState

N_FOLDS = 3

# Chosen on training images. A row weighs a power of its marked pixels, over one of its class's.
_PENALTY, _PIXEL_POWER, _CLASS_POWER = 0.001, 0.75, 0.25
_MAX_RELEVANCE, _PRIOR_ROWS = 20, 20
_MAX_ROWS = 60_000


class Described(NamedTuple):
    """One image's `(H, W)` map of cells on the host, and their tables on the device."""

    pixels: np.ndarray
    tables: CellTables


class _Marks(NamedTuple):
    """A row for each cell and stroke that meet: the cell, the stroke and its value, and pixels."""

    cells: np.ndarray
    strokes: np.ndarray
    values: np.ndarray
    pixels: np.ndarray


def checked_scribbles(place: int, scribbles: Any, image: CheckedImage) -> np.ndarray:
    """Return `(H, W)` values on the host, with 0 for what is unmarked, negative or masked."""
    (values,) = download(as_label_map(f"the scribbles of image {place}", scribbles, image.size))
    if values.max() > MAX_LABEL:
        raise ValueError(f"the scribbles of image {place} must have values up to {MAX_LABEL:,}")
    return values.clip(0) if image.mask is None else values.clip(0) * download(image.mask)[0]


def describe_images(
    model: AFGraph,
    readers: Sequence[Callable[[], CheckedImage]],
    device: torch.device | None = None,
) -> list[Described]:
    """Read some images, and find their cells and features by a model from `for_classifying`."""
    pipeline, engine = pipeline_of(model), engine_for(model, device)
    engine.batch_size = 1  # so that each image has tables of its own

    def prepare(read: Callable[[], CheckedImage], each: Map) -> Sample:
        return prepare_sample(pipeline, read(), engine.device, each)

    def collect(solution: Solution) -> list[Described]:
        return [Described(download(*solution.cells.pixels)[0], CellTables.of(solution.graph))]

    with torch.no_grad():
        plan = Plan(prepare, partial(solve, pipeline), collect, transient=False)
        return list(engine.results(readers, plan))


def check_classes(scribbles: Sequence[np.ndarray]) -> np.ndarray:
    """List the values that are marked, of which there must be two."""
    values = np.unique(np.concatenate([[0], *(each[each > 0] for each in scribbles)]))[1:]
    if len(values) < 2:
        raise ValueError(
            f"the scribbles hold {'only one class' if len(values) else 'no class'}; mark at least "
            "two, each with its own value above 0. The background is a class too, and 0 is unmarked"
        )
    return values


def fit_classifier(
    model: AFGraph,
    images: Sequence[Described],
    scribbles: Sequence[np.ndarray],
    names: Mapping[int, str] | None,
) -> ClassifierState:
    """Fit on all strokes; and in the same solve, once without each third of them."""
    by_image = list(map(_marks, images, scribbles))
    values = check_classes([each.values for each in by_image])
    if missing := [value for value in values.tolist() if names is not None and value not in names]:
        raise ValueError(f"names has no name for the value {missing[0]} of the scribbles")
    if len({each.tables.features.shape[1] for each in images}) > 1:
        raise ValueError("the images have different bands; choose the same ones with bands=")
    marks = _Marks(*map(np.concatenate, zip(*by_image, strict=True)))
    owners = np.repeat(range(len(images)), [len(each.cells) for each in by_image])
    classes, strokes = np.searchsorted(values, marks.values), owners << 32 | marks.strokes
    folds = _folds(strokes, classes)

    weights = marks.pixels**_PIXEL_POWER
    weights = weights / np.bincount(classes, weights)[classes] ** _CLASS_POWER
    weights = weights * (folds != np.arange(N_FOLDS + 1)[:, None])
    device, groups = images[0].tables.features.device, images[0].tables.groups
    tables = move_all([each.tables.features for each in images], device)
    rows = torch.cat([x[upload(y.cells, device)] for x, y in zip(tables, by_image, strict=True)])
    with full_precision(device):
        centre, scale = _standardisation(tables, groups)
        used = _sampled(classes, weights, model.options.seed)
        features = (rows[upload(used, device)] - centre) * scale
        targets, shares = (
            upload(classes[used], device),
            upload(weights[:, used], device, rows.dtype),
        )
        penalty = _PENALTY * sum(each.weight**2 for each in groups)
        priors = [0 if x.is_measured else _PRIOR_ROWS for x in groups for _ in range(x.width)]
        rate = partial(_relevance, features, one_hot(targets, len(values)), upload(priors, device))
        relevance = torch.stack([rate(each > 0) for each in shares])
        found = softmax_regression(features, targets, shares, len(values), penalty / relevance**2)
        slopes = found[:, :-1] * scale[:, None]
        coefficients = torch.cat([slopes, found[:, -1:] - (centre @ slopes)[:, None]], 1)

    predicted = np.concatenate(list(map(partial(_by_fold, coefficients[:-1]), images, by_image)))
    held = np.flatnonzero(folds >= 0)
    is_right = predicted[held, folds[held]] == classes[held]
    share = np.average(is_right, weights=marks.pixels[held]) if len(held) else math.nan
    return ClassifierState(
        download(coefficients[-1])[0].copy(),
        tuple(values.tolist()),
        tuple(f"class {x}" if names is None else str(names[x]) for x in values.tolist()),
        (float(share), len(np.unique(strokes[held]))),
        model.options.shared_scaling,
        **fitted_with(model),
    )


def _marks(image: Described, scribbles: np.ndarray) -> _Marks:
    """A stroke is a connected area of one value, which may touch at corners."""
    from scipy.ndimage import label

    parts, scribbles = [np.zeros((4, 0), np.int64)], np.where(image.pixels < 0, 0, scribbles)
    for value in np.unique(scribbles[scribbles > 0]):
        strokes = label(inside := scribbles == value, np.ones((3, 3)))[0][inside]
        keys = strokes.astype(np.int64) << 32 | image.pixels[inside]
        keys, pixels = np.unique(keys, return_counts=True)
        first = parts[-1][1].max(initial=0)
        parts.append(np.stack([keys % 2**32, (keys >> 32) + first, 0 * keys + int(value), pixels]))
    return _Marks(*np.hstack(parts))


def _folds(strokes: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Deal each class's strokes out to the folds. A class's only stroke gets -1, and stays in."""
    folds = np.full(len(strokes), -1)
    for number in np.unique(classes):
        distinct, ranks = np.unique(strokes[classes == number], return_inverse=True)
        if len(distinct) > 1:
            folds[classes == number] = (ranks + number) % N_FOLDS
    return folds


def _sampled(classes: np.ndarray, weights: np.ndarray, seed: int) -> np.ndarray:
    """Choose the rows to fit on. A class with too many is sampled, and weighed up in place."""
    random, kept = np.random.default_rng(seed), []
    for number in range(count := classes.max() + 1):
        own = np.flatnonzero(classes == number)
        kept.append(np.sort(random.permutation(own)[: _MAX_ROWS // count]))
        weights[:, own] *= len(own) / len(kept[-1])
    return np.concatenate(kept)


def _standardisation(
    tables: Sequence[Tensor], groups: Sequence[FeatureGroup]
) -> tuple[Tensor, Tensor]:
    """Find the `(D,)` centres and factors that give each group the variance of its weight."""
    variances, centre = torch.var_mean(torch.cat(list(tables)), 0, correction=0)
    parts = zip(variances.split([each.width for each in groups]), groups, strict=True)
    factors = [(own.weight / (x.sum().sqrt() + 1e-3)).expand(own.width) for x, own in parts]
    return centre, torch.cat(factors)


def _relevance(features: Tensor, targets: Tensor, priors: Tensor, is_used: Tensor) -> Tensor:
    """Rate each column by its variance over that within the classes, as Fisher's ratio does.

    A column that parts the classes alone, as a stain's intensity may, is then hardly penalised.

    Args:
        targets: `(n, K)`, one-hot.
        priors: `(D,)` for how many rows' worth a column is assumed to say nothing of the classes.
    """
    targets, used = targets.to(features.dtype), is_used.to(features.dtype)
    members, shares = targets.T * used, used / used.sum()
    means = members @ features / members.sum(1, keepdim=True).clamp(min=1)
    within = shares @ (features - targets @ means).square()
    total = shares @ (features - shares @ features).square()
    within = within.lerp(total, priors / (priors + used.sum()))
    return (total + 1e-9) / (within + total / _MAX_RELEVANCE + 1e-9)


def _by_fold(coefficients: Tensor, image: Described, marks: _Marks) -> np.ndarray:
    """Predict the `(n, folds)` classes of an image's marked cells."""
    tables = image.tables
    own, cells = coefficients.to(tables.features), upload(marks.cells, tables.features.device)
    return download(torch.stack([tables.probabilities(x)[cells].argmax(1) for x in own], 1))[0]
