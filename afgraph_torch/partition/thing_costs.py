"""What it costs to merge two regions, for `objects`: in pixels, and from their neighbours alone."""

import numpy as np

from ..contour.object_model import N_THING_FEATURES
from ..graphs.scene import Judge
from ..kernels.jit import kernel
from .agglomeration import Cost, Regions

# The columns of a region's totals. ENERGY is the squared length of its atoms' appearance.
AREA, ENERGY, LAB, EDGINESS, APPEARANCE = 0, 1, 2, 5, 6

# The columns of a border's sums; see `ObjectNet.look`. The user's features have the last say.
LENGTH, RIDGE, OUTLINE, MARKED, SLOPE, SAY = 0, 1, 3, 4, 6, 8

_AT_ONCE = 1 << 15  # pairs, so that a huge picture's table of features is never whole
_SIZE_BIAS, _OFFSET = 0.45, 2.9
_PLAIN_CONTRAST = 25  # in Lab

# What joins the judge's logit in `guarded_cost`.
_SAY_OF_CLARITY, _FULL_AREA = 6, 250  # and the pixels from which a region has all of it
_SAY_OF_CLUTTER, _USUAL_EDGINESS, _MUCH_OUTLINE = 3, 0.1, 1000
_GUARD_OFFSET = -3.7


def thing_cost(judge: Judge) -> Cost:
    """The probability that two regions are better left apart."""
    return lambda regions: _sigmoid(verdicts(judge, regions))


def guarded_cost(judge: Judge) -> Cost:
    """The judge's odds, moved by two plain signs. Alone, it merges away unfamiliar things.

    One is a clear outline. The other is clutter: two regions that have each swallowed much
    outline already are seldom one thing, and would go on to swallow a whole town.
    """

    def cost(regions: Regions) -> np.ndarray:
        areas, edginess = regions.totals[:, AREA], regions.totals[:, EDGINESS]
        smaller = areas[regions.pairs].min(1)
        clear = clarities(regions) * np.sqrt((smaller / _FULL_AREA).clip(max=1))
        one, other = np.sqrt((edginess - _USUAL_EDGINESS * areas).clip(0))[regions.pairs.T]
        clutter = np.log1p(one * other / _MUCH_OUTLINE)
        guard = _SAY_OF_CLARITY * clear + _SAY_OF_CLUTTER * clutter + _GUARD_OFFSET
        return _sigmoid(verdicts(judge, regions) + guard)

    return cost


def clarities(regions: Regions) -> np.ndarray:
    """`(E,)` in [0, 1]: how plainly two regions are apart, by their outline and their colours."""
    colours = regions.totals[:, LAB:EDGINESS] / regions.totals[:, AREA, None]
    contrast = np.linalg.norm(np.subtract(*colours[regions.pairs.T]), axis=1) / _PLAIN_CONTRAST
    outline = regions.borders[:, OUTLINE] / regions.borders[:, LENGTH]
    return np.asarray(np.sqrt(outline.clip(0, 1) * (0.25 + 0.75 * contrast.clip(max=1))))


def group_cost(judge: Judge, floor: float) -> Cost:
    """For whole things: the judge's odds, raised for large ones. It lies between `floor` and 1."""

    def cost(regions: Regions) -> np.ndarray:
        areas = regions.totals[:, AREA]
        joint = 1 / (areas.sum() / areas[regions.pairs]).sum(1)
        odds = verdicts(judge, regions) + _SIZE_BIAS * np.log(joint) + _OFFSET
        return floor + (1 - floor) * (1e-3 + 0.999 * _sigmoid(odds / 2))

    return cost


def verdicts(judge: Judge, regions: Regions) -> np.ndarray:
    """`(E,)` logits of a true boundary."""
    totals, pairs, borders = regions.totals, regions.pairs, regions.borders
    rims, found = _rims(pairs, borders, len(totals)), borders[:, SAY] / borders[:, LENGTH]
    for start in range(0, len(pairs), _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        found[part] += judge(_describe(totals, rims, pairs[part], borders[part]))
    return found


def describe_things(regions: Regions) -> np.ndarray:
    """`(E, 38)` float32, each of about unit spread. Fitted weights depend on every constant."""
    rims = _rims(regions.pairs, regions.borders, len(regions.totals))
    return _describe(regions.totals, rims, regions.pairs, regions.borders)


def _sigmoid(logits: np.ndarray) -> np.ndarray:
    return np.asarray(0.5 + 0.5 * np.tanh(logits / 2))


@kernel
def _rims(pairs: np.ndarray, borders: np.ndarray, count: int) -> np.ndarray:
    """The sums of each region's borders."""
    rims = np.zeros((count, SAY))
    for e in range(len(pairs)):
        for side in range(2):
            for column in range(SAY):
                rims[np.uint32(pairs[e, side]), column] += borders[e, column]
    return rims


@kernel
def _describe(
    totals: np.ndarray, rims: np.ndarray, pairs: np.ndarray, borders: np.ndarray
) -> np.ndarray:
    out = np.empty((len(pairs), N_THING_FEATURES), np.float32)
    for e in range(len(pairs)):
        small, large = pairs[e, 0], pairs[e, 1]
        if totals[small, AREA] > totals[large, AREA]:
            small, large = large, small
        row, length = out[e], borders[e, LENGTH]
        # Their border: its seven readings, and its length.
        for column in range(1, SAY):
            row[column - 1] = 3 * borders[e, column] / length - 1
        row[7] = _log(length) - 3
        # Each of them, the smaller first; and then the outline that the two would have.
        _describe_region(row[8:19], totals[small], rims[small], borders[e])
        _describe_region(row[19:30], totals[large], rims[large], borders[e])
        rest = rims[small, LENGTH] + rims[large, LENGTH] - 2 * length + 1
        row[30] = _log(rest * rest / (totals[small, AREA] + totals[large, AREA]) + 1) - 3.5
        row[31] = (
            3 * (rims[small, MARKED] + rims[large, MARKED] - 2 * borders[e, MARKED]) / rest - 1
        )
        # How unlike they are.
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
    row: np.ndarray, totals: np.ndarray, rim: np.ndarray, border: np.ndarray
) -> None:
    """Its size and shape, what the rest of its outline is like, and how even it is inside."""
    area, rest, mean = totals[AREA], rim[LENGTH] - border[LENGTH] + 1, 0.0
    # Past the size of the pictures that the judges learn from, all is simply large.
    row[0] = (_log(min(area, 1e5)) - 6.5) / 2
    row[1] = 3 * border[LENGTH] / rim[LENGTH] - 1
    row[2] = _log(min(rim[LENGTH] ** 2 / area, 1e3) + 1) - 3.5
    for place, column in enumerate((RIDGE, OUTLINE, MARKED, SLOPE)):
        row[3 + place] = (
            3 * (rim[column] - border[column] + border[column] / border[LENGTH]) / rest - 1
        )
    row[7] = _log(totals[EDGINESS] / area + 0.003) + 2.5
    row[8] = 3 * (border[RIDGE] / border[LENGTH] - totals[EDGINESS] / area)
    for column in range(APPEARANCE, len(totals)):
        mean += (totals[column] / area) ** 2
    row[9] = _log(max(totals[ENERGY] / area - mean, 0.0) + 0.003) / 2 + 2
    row[10] = _log(area / rim[LENGTH] + 0.5) - 1.5 if area < 30 * rim[LENGTH] else 1.9


@kernel
def _log(value: float) -> np.float32:
    return np.float32(np.log(np.float32(value)))
