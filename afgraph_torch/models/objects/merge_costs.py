"""What it costs to merge two regions, for `objects`: in pixels, and from their neighbours alone."""

import numpy as np

from ...engine.threads import map_on_torch_threads
from ...kernels.jit import kernel
from ...partition.agglomeration import Cost, Regions
from ..base import MergeClassifier
from ..layers import sigmoid

N_MERGE_FEATURES = 38

# The columns of a region's totals. ENERGY is the squared norm of its cells' appearance.
AREA, ENERGY, LAB, EDGE_DENSITY, APPEARANCE = 0, 1, 2, 5, 6

# The columns of a border's sums; see `ObjectNet.maps`. The last is the term of the user's features.
LENGTH, RIDGE, OUTLINE, MARKED, SLOPE, FEATURE_TERM = 0, 1, 3, 4, 6, 8

# Pairs in a part. Threads share the parts, and a huge table of features is never held whole.
_AT_ONCE = 1 << 13

# The terms that `grouping_cost` adds to the logit. They are those of `contour`'s merge cost.
_SIZE_WEIGHT, _GROUPING_OFFSET = 0.45, 2.9

# The terms that `merge_cost` adds to the logit. They were chosen on training images.
_FULL_CONTRAST = 25  # the Lab distance from which colour adds no more
_CONTRAST_WEIGHT, _FULL_AREA = 6, 250  # a region of fewer pixels gets only a part of the term
_CLUTTER_WEIGHT, _USUAL_EDGE_DENSITY, _MUCH_OUTLINE = 3, 0.1, 1000
_MERGE_OFFSET = -3.7


def classifier_cost(classifier: MergeClassifier) -> Cost:
    """The probability that two regions are better left apart."""
    return lambda regions: sigmoid(merge_logits(classifier, regions))


def merge_cost(classifier: MergeClassifier) -> Cost:
    """The merge classifier's logit, plus terms for boundary contrast and for clutter.

    The classifier alone merges away objects of unfamiliar kinds, which the contrast term protects.
    The clutter term keeps two regions apart if each already contains much outline: they are seldom
    one object, and would go on to absorb a whole town.
    """

    def cost(regions: Regions) -> np.ndarray:
        areas, edge_density = regions.totals[:, AREA], regions.totals[:, EDGE_DENSITY]
        smaller = areas[regions.pairs].min(1)
        clear = boundary_contrast(regions) * np.sqrt((smaller / _FULL_AREA).clip(max=1))
        one, other = np.sqrt((edge_density - _USUAL_EDGE_DENSITY * areas).clip(0))[regions.pairs.T]
        clutter = np.log1p(one * other / _MUCH_OUTLINE)
        terms = _CONTRAST_WEIGHT * clear + _CLUTTER_WEIGHT * clutter + _MERGE_OFFSET
        return sigmoid(merge_logits(classifier, regions) + terms)

    return cost


def boundary_contrast(regions: Regions) -> np.ndarray:
    """`(E,)` in [0, 1]: the evidence for a boundary, from its outline and the two colours."""
    colours = regions.totals[:, LAB:EDGE_DENSITY] / regions.totals[:, AREA, None]
    contrast = np.linalg.norm(np.subtract(*colours[regions.pairs.T]), axis=1) / _FULL_CONTRAST
    outline = regions.borders[:, OUTLINE] / regions.borders[:, LENGTH]
    return np.asarray(np.sqrt(outline.clip(0, 1) * (0.25 + 0.75 * contrast.clip(max=1))))


def grouping_cost(classifier: MergeClassifier, floor: float) -> Cost:
    """For whole objects: the classifier's logit plus a term for size, mapped into (`floor`, 1)."""

    def cost(regions: Regions) -> np.ndarray:
        areas = regions.totals[:, AREA]
        joint = 1 / (areas.sum() / areas[regions.pairs]).sum(1)
        logits = merge_logits(classifier, regions) + _SIZE_WEIGHT * np.log(joint) + _GROUPING_OFFSET
        return floor + (1 - floor) * (1e-3 + 0.999 * sigmoid(logits / 2))

    return cost


def merge_logits(classifier: MergeClassifier, regions: Regions) -> np.ndarray:
    """`(E,)` logits of a true boundary."""
    totals, pairs, borders = regions.totals, regions.pairs, regions.borders
    outlines, found = (
        _outline_sums(pairs, borders, len(totals)),
        borders[:, FEATURE_TERM] / borders[:, LENGTH],
    )

    def add_part(start: int) -> None:
        part = slice(start, start + _AT_ONCE)
        found[part] += classifier(_describe(totals, outlines, pairs[part], borders[part]))

    if len(pairs) <= _AT_ONCE:
        add_part(0)
        return found
    with map_on_torch_threads() as each:
        list(each(add_part, range(0, len(pairs), _AT_ONCE)))
    return found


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
    """Its size and shape, the edge maps along the rest of its outline, and its inner variance."""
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
