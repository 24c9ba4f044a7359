"""Fitting the finder's classifiers, and scoring it on examples that it has not seen.

A classifier is too sure of its own training samples. So the later ones learn from the results of
cell classifiers that were fitted without the fold in question.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from ...engine.threads import stop_if_cancelled
from ...models.layers import HostPerceptron, Perceptron, sigmoid
from ...models.objects.merge_costs import LENGTH
from ...partition.region_overlaps import best_matches
from .features import (
    N_PLAIN_FEATURES,
    DescribedRegions,
    Foreground,
    border_features,
    describe_regions,
)
from .fitted import HeldOutScore
from .logistic import balanced, fit_logistic, logits
from .samples import N_FOLDS, LabelledCells
from .scorer import THRESHOLD, ObjectScorer, choose_objects

# These were chosen on the validation sets of the benchmark. None of them matters much.
_CELL_PENALTY, _PLAIN_PENALTY, _BORDER_PENALTY, _CLASS_PENALTY = 0.03, 0.003, 0.001, 0.03
_STEPS, _WARM_UP_STEPS, _BATCH = 400, 20, 512
_LEARNING_RATE, _WEIGHT_DECAY, _FEATURE_NOISE = 3e-3, 0.05, 0.15
_MATCH_WEIGHT = 3  # a region weighs 1, plus this times its squared IoU

_MIN_LABELLED_SHARE = 0.7  # of a region, for its IoU to be known
_MAX_CELL_SAMPLES = 60_000
_MATCH = 0.5  # the IoU at which an object counts as found
_MAX_LEAST_AREA = 100


class _Targets(NamedTuple):
    """The targets of a view's N regions: best IoU, that object, weight and fold."""

    ious: np.ndarray
    matches: np.ndarray
    weights: np.ndarray
    folds: np.ndarray


def fit_scorer(
    views: Sequence[LabelledCells], n_classes: int, ranker: HostPerceptron, seed: int
) -> tuple[ObjectScorer, HeldOutScore]:
    cells, plain_cells, foregrounds = _fit_cells(views, n_classes, seed)
    by_border = [border_features(x.candidates, y) for x, y in zip(views, foregrounds, strict=True)]
    borders = _fit_borders(views, by_border)
    described = [
        describe_regions(view.candidates, foreground, sigmoid(logits(borders, own)), ranker)
        for view, foreground, own in zip(views, foregrounds, by_border, strict=True)
    ]
    largest = max(view.counts.sum(0)[1:].max(initial=0) for view in views)
    by_view = [_region_targets(*each, largest) for each in zip(views, described, strict=True)]
    features = np.concatenate([each.features for each in described])
    targets = _Targets(*map(np.concatenate, zip(*by_view, strict=True)))
    if not (targets.weights * targets.ious).any():
        raise ValueError(
            "no region of the images matches an example. Label the background around the "
            "objects too, and enlarge the images if the objects are under about 5 pixels wide"
        )

    def network(weights: np.ndarray) -> HostPerceptron:
        return _fit_network(ranker, features, targets.ious, weights, seed)

    counts, least_area = np.zeros(3, int), _least_area(views)
    if sum(len(view.classes) for view in views if view.is_original) >= N_FOLDS:
        for fold in range(N_FOLDS):
            if (weights := targets.weights * (targets.folds != fold)).any():
                without = network(weights)
                for view, regions in zip(views, described, strict=True):
                    if view.is_original and (view.folds == fold).any():
                        counts += _count_matches(view, regions, without, fold, least_area)
    classes = _fit_classes(views, described, by_view, n_classes)
    scorer = ObjectScorer(cells, plain_cells, borders, ranker, network(targets.weights), classes)
    return scorer, HeldOutScore(*counts.tolist(), least_area)  # type: ignore[call-arg]


def _fit_cells(
    views: Sequence[LabelledCells], n_classes: int, seed: int
) -> tuple[np.ndarray, np.ndarray, list[Foreground]]:
    """Fit both cell classifiers.

    Also returns each view's logits, by fits that left the cell's fold out.
    """
    features = np.concatenate([view.features for view in views])
    folds = np.concatenate([view.folds for view in views])
    weights = np.concatenate([_evened(np.sqrt(view.labelled)) for view in views])
    shares = np.concatenate([
        view.counts[:, 1:] @ np.eye(n_classes)[view.classes] / view.labelled.clip(1)[:, None]
        for view in views
    ])  # fmt: skip
    usable = np.random.default_rng(seed).permutation(np.flatnonzero(weights))

    def fit(table: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        by_class = [
            _cross_fit(table, x, balanced(weights, x), folds, usable, penalty) for x in shares.T
        ]
        coefficients, held_out = map(np.column_stack, zip(*by_class, strict=True))
        return coefficients, held_out

    cells, by_class = fit(features, _CELL_PENALTY)
    plain_cells, plain = fit(features[:, :N_PLAIN_FEATURES], _PLAIN_PENALTY)
    starts = np.cumsum([len(view.folds) for view in views])[:-1]
    return (
        cells,
        plain_cells,
        list(map(Foreground, np.split(by_class, starts), np.split(plain, starts))),
    )


def _cross_fit(
    table: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    folds: np.ndarray,
    usable: np.ndarray,
    penalty: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients from the `usable` rows, which are shuffled; and every row's held-out logit."""

    def fit_on(rows: np.ndarray) -> np.ndarray:
        """Fit on some rows.

        If they are too many, a sample of each outcome is taken and weighed up.
        """
        kept, gains = [], []
        for own in (rows[targets[rows] > 0.5], rows[targets[rows] <= 0.5]):
            kept.append(sample := own[: _MAX_CELL_SAMPLES // 2])
            gains.append(np.full(len(sample), len(own) / max(len(sample), 1)))
        rows = np.concatenate(kept)
        return fit_logistic(
            table[rows], targets[rows], weights[rows] * np.concatenate(gains), penalty
        )

    whole, held_out = fit_on(usable), np.empty(len(table), np.float32)
    for fold in range(N_FOLDS):
        rest = usable[folds[usable] != fold]
        has_both = (targets[rest] > 0.5).any() and (targets[rest] < 0.5).any()
        held_out[folds == fold] = logits(fit_on(rest) if has_both else whole, table[folds == fold])
    return whole, held_out


def _fit_borders(views: Sequence[LabelledCells], features: Sequence[np.ndarray]) -> np.ndarray:
    """The target is the chance that a pixel from each side has a different label."""
    targets, weights = [], []
    for view in views:
        (one, other), labelled = view.candidates.cells.pairs.T, view.labelled
        same = (view.counts[one] * view.counts[other]).sum(1)
        targets.append(1 - same / (labelled[one] * labelled[other]).clip(1))
        is_known = 2 * labelled > view.candidates.cell_areas
        lengths = view.candidates.cells.borders[:, LENGTH]
        weights.append(np.sqrt(lengths) * is_known[one] * is_known[other])
    table, chances, weighed = map(np.concatenate, (features, targets, weights))
    if not weighed.any():
        return np.zeros(table.shape[1] + 1, np.float32)
    rows = np.flatnonzero(weighed)
    return fit_logistic(table[rows], chances[rows], weighed[rows], _BORDER_PENALTY)


def _region_targets(view: LabelledCells, described: DescribedRegions, largest: float) -> _Targets:
    """A partly labelled region is used if its labelled part is far beyond the `largest` object."""
    objects, areas = view.counts[:, 1:], view.candidates.cell_areas
    by_fold = np.eye(N_FOLDS)[view.folds] * view.labelled[:, None]
    parts = []
    for nodes in described.nodes:
        sums = nodes.tree.region_sums(np.column_stack([areas, view.labelled, by_fold]))
        whole, labelled = sums[:, :2].T
        is_known = (labelled >= _MIN_LABELLED_SHARE * whole) | (labelled > 2 * largest)
        ious, matches = best_matches(nodes.tree, objects, labelled)
        weights = (1 + _MATCH_WEIGHT * ious**2) * (is_known & nodes.is_connected)
        parts.append((ious.astype(np.float32), matches, weights, sums[:, 2:].argmax(1)))
    targets = _Targets(*map(np.concatenate, zip(*parts, strict=True)))
    return targets._replace(weights=_evened(targets.weights))


def _evened(weights: np.ndarray) -> np.ndarray:
    """Scale weights so that a view weighs the root of its total, and a plain image still counts."""
    return np.asarray(weights / np.sqrt(weights.sum() or 1))


def _fit_network(
    ranker: HostPerceptron, features: np.ndarray, ious: np.ndarray, weights: np.ndarray, seed: int
) -> HostPerceptron:
    """Fit the region network, from the ranker with zero weights for further features."""
    random, total = np.random.default_rng(seed), np.cumsum(weights)
    first, *rest = ranker.weights
    start = [np.pad(first, [(0, features.shape[1] - len(first)), (0, 0)]), *rest]
    with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"):
        network = Perceptron(*start[0].shape).float()
        for parameter, values in zip(network.parameters(), start, strict=True):
            parameter.detach().copy_(torch.from_numpy(values.T))
        optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY, fused=True)
        noise = _FEATURE_NOISE * random.standard_normal((16 * _BATCH, len(start[0])), np.float32)
        for step in range(_STEPS):
            stop_if_cancelled()
            rows = np.searchsorted(total, total[-1] * random.random(_BATCH), "right")
            batch = features[rows] + noise[random.integers(len(noise), size=_BATCH)]
            with torch.autocast("cpu", enabled=False):
                cross_entropy(
                    network(torch.from_numpy(batch)), torch.from_numpy(ious[rows])
                ).backward()
            share = min((step + 1) / _WARM_UP_STEPS, 1 - step / _STEPS)
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * share
            optimiser.step()
            optimiser.zero_grad()
        return network.on_host()


def _fit_classes(
    views: Sequence[LabelledCells],
    described: Sequence[DescribedRegions],
    targets: Sequence[_Targets],
    n_classes: int,
) -> np.ndarray:
    """Each class against the others, on the regions that match an object at all well."""
    features, classes, weights = [], [], []
    for view, regions, own in zip(views, described, targets, strict=True):
        rows = np.flatnonzero((own.ious > _MATCH / 2) & (own.weights > 0))
        features.append(regions.class_features(rows))
        classes.append(view.classes[own.matches[rows]])
        weights.append(own.ious[rows] ** 2)
    table, numbers, weighed = map(np.concatenate, (features, classes, weights))
    if n_classes == 1 or not len(table):
        return np.zeros((table.shape[1] + 1, n_classes), np.float32)
    members = np.eye(n_classes)[numbers].T
    return np.column_stack(
        [fit_logistic(table, x, balanced(weighed, x), _CLASS_PENALTY) for x in members]
    )


def _least_area(views: Sequence[LabelledCells]) -> int:
    """Low enough that the larger examples are far above it."""
    areas = np.concatenate([view.counts.sum(0)[1:] for view in views if view.is_original])
    return int(min(_MAX_LEAST_AREA, np.quantile(areas, 0.75) / 2))


def _count_matches(
    view: LabelledCells,
    described: DescribedRegions,
    network: HostPerceptron,
    fold: int,
    least_area: int,
) -> np.ndarray:
    """Found, false and missed objects, of those that lie mostly in one fold."""
    labels, rows, _ = choose_objects(view.candidates, described, network, THRESHOLD)
    members = csr_array(
        (np.ones(len(labels)), (labels, np.arange(len(labels)))), (len(rows) + 1, len(labels))
    )[1:]
    objects, by_fold = view.counts[:, 1:], np.eye(N_FOLDS)[view.folds]
    ours, theirs, shared = members @ view.labelled, objects.sum(0), (members @ objects).tocoo()
    is_match = shared.data >= _MATCH * (ours[shared.row] + theirs[shared.col] - shared.data)
    is_false, is_found = np.ones(len(ours), bool), np.zeros(len(theirs), bool)
    is_false[shared.row[is_match]], is_found[shared.col[is_match]] = False, True
    is_false &= (ours >= _MIN_LABELLED_SHARE * (members @ view.candidates.cell_areas)) & (
        ours >= least_area
    )
    is_false &= (members @ (by_fold * view.labelled[:, None])).argmax(1) == fold
    is_own = (objects.T @ by_fold).argmax(1) == fold
    is_missed = is_own & ~is_found & (theirs >= max(least_area, 1))
    return np.array([(is_own & is_found).sum(), is_false.sum(), is_missed.sum()])
