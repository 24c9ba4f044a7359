"""The examples as tables: each view's candidates, and how its cells are labelled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.sparse import csr_array

from ...api.inputs import Inputs
from ...api.model import AFGraph, device_of, engine_for, pipeline_of
from ...engine.jobs import Job, Plan
from ...engine.transfers import download, move_all
from ...models.objects.ranking import Candidates
from ...partition import cell_geometry as moment
from ...partition.solution import Solution
from ...pipeline.algorithm import solve
from .examples import AugmentedView, Example, labelled_part, views_of
from .features import cell_features

N_FOLDS = 3


@dataclass(frozen=True, eq=False)
class LabelledCells:
    """One view, with C cells and K objects.

    Attributes:
        features: `(C, D)` from `cell_features`.
        counts: `(C, 1 + K)` how many pixels of each cell are background, and lie in each object.
        classes: `(K,)` each object's.
        folds: `(C,)` the part of the examples that each cell is left out with.
        is_original: whether it shows the image as it was given.
    """

    candidates: Candidates
    features: np.ndarray
    counts: csr_array
    classes: np.ndarray
    folds: np.ndarray
    is_original: bool

    @property
    def labelled(self) -> np.ndarray:
        """`(C,)` pixels."""
        return np.asarray(self.counts.sum(1))


def labelled_cells(
    model: AFGraph, examples: Sequence[Example], class_names: Sequence[str]
) -> list[LabelledCells]:
    """Segment every view. The pixels stay on the model's device."""
    if model.options.working_pixels is None:  # or a crop would be reduced less than its image
        examples = list(map(labelled_part, examples))
    views, pipeline = views_of(examples), pipeline_of(model)
    as_they_are = replace(model.options, value_range="full", bands=None)
    pipeline = replace(pipeline, options=as_they_are)
    inputs = Inputs(pipeline, device_of(model), [x.rgb for x in views], [x.mask for x in views])
    folds = _Folds(examples)

    def collect(solution: Solution) -> list[tuple[Candidates, np.ndarray]]:
        labels = move_all([views[n].labels for n in solution.places], solution.cells.device)
        tables = download(*map(_tally, solution.cells.pixels, labels))
        return list(zip(solution.graph.candidates(), tables, strict=True))

    def finish(job: Job) -> LabelledCells:
        view, (candidates, (keys, pixels)) = views[job.item.place], job.result  # type: ignore[misc]
        names = examples[view.example].classes
        cells, labels = keys >> 32, keys & 0xFFFFFFFF
        shape = len(candidates.cell_areas), len(names) + 1
        counts = csr_array((pixels.astype(float), (cells, labels)), shape)
        classes = np.array([class_names.index(name) for name in names], int)
        _ = candidates.preset_nodes  # while other threads do the same
        own = folds.of_cells(view, candidates)
        return LabelledCells(
            candidates, cell_features(candidates), counts, classes, own, view.zoom == 1
        )

    plan = Plan(inputs.prepare, partial(solve, pipeline), collect)
    with torch.no_grad():
        return list(engine_for(model, inputs.device).run(inputs, plan, finish))


def _tally(cells: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """`(2, n)`: each cell and label that meet, as one key, and in how many pixels."""
    keys = (cells.long() * 2**32 + labels).where((cells >= 0) & (labels >= 0), -1)
    runs, lengths = keys.flatten().unique_consecutive(return_counts=True)  # far fewer to sort
    keys, rows = runs.unique(return_inverse=True)
    return torch.stack([keys, torch.zeros_like(keys).scatter_add_(0, rows, lengths)])[:, keys >= 0]


class _Folds:
    """Whole images, if enough have objects. Else each is cut into strips with as many objects."""

    def __init__(self, examples: Sequence[Example]) -> None:
        self._examples = examples
        has_objects = np.array([bool(each.classes) for each in examples])
        self._by_image = has_objects.sum() >= N_FOLDS
        self._of_image = np.argsort(np.argsort(~has_objects, kind="stable")) % N_FOLDS

    def of_cells(self, view: AugmentedView, candidates: Candidates) -> np.ndarray:
        if self._by_image:
            return np.full(len(candidates.cell_areas), self._of_image[view.example])
        labels = self._examples[view.example].labels
        places = np.nonzero(labels > 0 if (labels > 0).any() else labels == 0)
        axis = int(np.ptp(places[1]) > np.ptp(places[0]))
        objects = labels[places]
        shares = 1 / np.bincount(objects)[objects]  # so that every object counts alike
        levels = np.arange(1, N_FOLDS) / N_FOLDS
        cuts = np.quantile(places[axis], levels, weights=shares, method="inverted_cdf")
        moments = candidates.geometry.moments
        centres = moments[:, (moment.Y, moment.X)[axis]] / moments[:, moment.PIXELS].clip(1)
        centres = (centres + 0.5) / view.zoom - 0.5
        if view.is_mirrored and axis == 1:
            centres = labels.shape[1] - 1 - centres
        return np.asarray(np.searchsorted(cuts, centres))
