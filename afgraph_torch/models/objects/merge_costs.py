"""What it costs to merge two regions, for `objects`: in pixels, and from their neighbours alone."""

import numpy as np

from ...kernels.jit import kernel
from ...kernels.perceptron import Layers, perceptron_logits
from ...partition.agglomeration import (
    CompiledCost,
    Cost,
    MergeState,
    Regions,
    Schedule,
    is_merged,
    sweep,
)
from ...partition.spectral_merging import squared_mean_distances, ward_weight
from ..layers import HostPerceptron, sigmoid

N_MERGE_FEATURES = 38

# The columns of a region's totals. ENERGY is the squared norm of its cells' appearance.
AREA, ENERGY, LAB, EDGE_DENSITY, APPEARANCE = 0, 1, 2, 5, 6

# The columns of a border's sums; see `ObjectNet.maps`. The last is the term of the user's features.
LENGTH, RIDGE, OUTLINE, MARKED, SLOPE, FEATURE_TERM = 0, 1, 3, 4, 6, 8

_AT_ONCE = 256  # pairs, whose features stay in the processor's cache

# The terms that `grouping_cost` adds to the logit. They are those of `contour`'s merge cost.
_SIZE_WEIGHT, _GROUPING_OFFSET = 0.45, 2.9

# The terms that `merge_cost` adds to the logit. They were chosen on training images.
_FULL_CONTRAST = 25  # the Lab distance from which colour adds no more
_CONTRAST_WEIGHT, _FULL_AREA = 6, 250  # a region of fewer pixels gets only a part of the term
_CLUTTER_WEIGHT, _USUAL_EDGE_DENSITY, _MUCH_OUTLINE = 3, 0.1, 1000
_MERGE_OFFSET = -3.7


def classifier_cost(classifier: HostPerceptron) -> Cost:
    """The probability that two regions are better left apart."""
    return lambda regions: sigmoid(_logits(regions.state, classifier.layers))


def merge_cost(classifier: HostPerceptron) -> Cost:
    """The merge classifier's logit, plus terms for boundary contrast and for clutter.

    The classifier alone merges away objects of unfamiliar kinds, which the contrast term protects.
    The clutter term keeps two regions apart if each already contains much outline: they are seldom
    one object, and would go on to absorb a whole town.
    """
    return CompiledCost(_merge_strengths, _merge_sweeps, (classifier.layers,))


@kernel
def _merge_sweeps(state: MergeState, schedule: Schedule, classifier: Layers) -> MergeState:
    while not is_merged(state, schedule):
        state = sweep(state, schedule, _merge_strengths(state, classifier))
    return state


@kernel
def _merge_strengths(state: MergeState, classifier: Layers) -> np.ndarray:
    totals, strengths, contrasts = (
        state.totals,
        _logits(state, classifier),
        boundary_contrast(state),
    )
    for e in range(len(strengths)):
        one, other = totals[state.pairs[e, 0]], totals[state.pairs[e, 1]]
        clear = contrasts[e] * np.sqrt(min(min(one[AREA], other[AREA]) / _FULL_AREA, 1.0))
        clutter = np.log1p(np.sqrt(_excess_edges(one) * _excess_edges(other)) / _MUCH_OUTLINE)
        logit = strengths[e] + _CONTRAST_WEIGHT * clear + _CLUTTER_WEIGHT * clutter + _MERGE_OFFSET
        strengths[e] = 1 / (1 + np.exp(-logit))
    return strengths


@kernel
def _excess_edges(totals: np.ndarray) -> float:
    excess: float = max(totals[EDGE_DENSITY] - _USUAL_EDGE_DENSITY * totals[AREA], 0.0)
    return excess


@kernel
def boundary_contrast(state: MergeState) -> np.ndarray:
    """Rate the evidence for each boundary in [0, 1], from its outline and the two colours."""
    contrasts = squared_mean_distances(state.totals, state.pairs, LAB, EDGE_DENSITY)
    for e in range(len(contrasts)):
        colour = min(np.sqrt(contrasts[e]) / _FULL_CONTRAST, 1.0)
        outline = min(max(state.borders[e, OUTLINE] / state.borders[e, LENGTH], 0.0), 1.0)
        contrasts[e] = np.sqrt(outline * (0.25 + 0.75 * colour))
    return contrasts


def grouping_cost(classifier: HostPerceptron, floor: float) -> Cost:
    """Make the grouping cost: the classifier's logit plus a size term, mapped into (`floor`, 1)."""
    return CompiledCost(_grouping_strengths, _grouping_sweeps, (classifier.layers, float(floor)))


@kernel
def _grouping_sweeps(
    state: MergeState, schedule: Schedule, classifier: Layers, floor: float
) -> MergeState:
    while not is_merged(state, schedule):
        state = sweep(state, schedule, _grouping_strengths(state, classifier, floor))
    return state


@kernel
def _grouping_strengths(state: MergeState, classifier: Layers, floor: float) -> np.ndarray:
    strengths, whole = _logits(state, classifier), state.totals[:, AREA].sum()
    for e in range(len(strengths)):
        joint = ward_weight(state.totals, state.pairs[e, 0], state.pairs[e, 1]) / whole
        logit = strengths[e] + _SIZE_WEIGHT * np.log(joint) + _GROUPING_OFFSET
        strengths[e] = floor + (1 - floor) * (1e-3 + 0.999 / (1 + np.exp(-logit / 2)))
    return strengths


@kernel
def _logits(state: MergeState, classifier: Layers) -> np.ndarray:
    """Compute each pair's logit of a true boundary."""
    totals, pairs, borders = state.totals, state.pairs, state.borders
    outlines, logits = _outline_sums(pairs, borders, len(totals)), np.empty(len(pairs))
    for start in range(0, len(pairs), _AT_ONCE):
        stop = start + _AT_ONCE
        features = _describe(totals, outlines, pairs[start:stop], borders[start:stop])
        for row, logit in enumerate(perceptron_logits(classifier, features)):
            logits[start + row] = (
                logit + borders[start + row, FEATURE_TERM] / borders[start + row, LENGTH]
            )
    return logits


def merge_features(regions: Regions) -> np.ndarray:
    """`(E, 38)` float32 inputs of the classifiers.

    The bare offsets and factors in `_describe` bring each feature to a mean of about 0 and a
    standard deviation of about 1 on training scenes. The small addends keep a logarithm finite.
    Fitted weights depend on all of them.
    """
    outlines = _outline_sums(regions.pairs, regions.borders, len(regions.totals))
    return _describe(regions.totals, outlines, regions.pairs, regions.borders)


@kernel
def _outline_sums(pairs: np.ndarray, borders: np.ndarray, count: int) -> np.ndarray:
    """The sums of each region's borders."""
    outlines = np.zeros((count, FEATURE_TERM))
    for e in range(len(pairs)):
        for side in range(2):
            for column in range(FEATURE_TERM):
                outlines[np.uint32(pairs[e, side]), column] += borders[e, column]
    return outlines


@kernel
def _describe(
    totals: np.ndarray, outlines: np.ndarray, pairs: np.ndarray, borders: np.ndarray
) -> np.ndarray:
    out = np.empty((len(pairs), N_MERGE_FEATURES), np.float32)
    for e in range(len(pairs)):
        small, large = pairs[e, 0], pairs[e, 1]
        if totals[small, AREA] > totals[large, AREA]:
            small, large = large, small
        row, length = out[e], borders[e, LENGTH]
        # Their border: the means of the seven edge maps along it, and its length.
        for column in range(1, FEATURE_TERM):
            row[column - 1] = 3 * borders[e, column] / length - 1
        row[7] = _log(length) - 3
        # Each of them, the smaller first; and then the outline that the two would have.
        _describe_region(row[8:19], totals[small], outlines[small], borders[e])
        _describe_region(row[19:30], totals[large], outlines[large], borders[e])
        rest = outlines[small, LENGTH] + outlines[large, LENGTH] - 2 * length + 1
        row[30] = _log(rest * rest / (totals[small, AREA] + totals[large, AREA]) + 1) - 3.5
        row[31] = (
            3 * (outlines[small, MARKED] + outlines[large, MARKED] - 2 * borders[e, MARKED]) / rest
            - 1
        )
        # Their distances in appearance and in Lab; and the border's length against the smaller.
        one, other, gap = 1 / totals[small, AREA], 1 / totals[large, AREA], 0.0
        for column in range(APPEARANCE, totals.shape[1]):
            gap += (totals[small, column] * one - totals[large, column] * other) ** 2
        row[32], row[33] = _log(gap + 0.003) / 2 + 1, min(np.sqrt(gap), 3.0)
        for c in range(3):
            step = totals[small, LAB + c] * one - totals[large, LAB + c] * other
            row[34 + c] = _log(1 + abs(step)) - 1.5
        row[37] = _log(length * length * one) / 2
    return out


@kernel
def _describe_region(
    row: np.ndarray, totals: np.ndarray, outline: np.ndarray, border: np.ndarray
) -> None:
    """Describe a region: size, shape, edge maps on the rest of its outline, and inner variance."""
    area, rest, mean = totals[AREA], outline[LENGTH] - border[LENGTH] + 1, 0.0
    # Past the size of the images that the classifiers learn from, all is simply large.
    row[0] = (_log(min(area, 1e5)) - 6.5) / 2
    row[1] = 3 * border[LENGTH] / outline[LENGTH] - 1
    row[2] = _log(min(outline[LENGTH] ** 2 / area, 1e3) + 1) - 3.5
    for place, column in enumerate((RIDGE, OUTLINE, MARKED, SLOPE)):
        row[3 + place] = (
            3 * (outline[column] - border[column] + border[column] / border[LENGTH]) / rest - 1
        )
    row[7] = _log(totals[EDGE_DENSITY] / area + 0.003) + 2.5
    row[8] = 3 * (border[RIDGE] / border[LENGTH] - totals[EDGE_DENSITY] / area)
    for column in range(APPEARANCE, len(totals)):
        mean += (totals[column] / area) ** 2
    row[9] = _log(max(totals[ENERGY] / area - mean, 0.0) + 0.003) / 2 + 2
    row[10] = _log(area / outline[LENGTH] + 0.5) - 1.5 if area < 30 * outline[LENGTH] else 1.9


@kernel
def _log(value: float) -> np.float32:
    return np.float32(np.log(np.float32(value)))
