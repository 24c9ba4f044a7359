"""Which segment continues which, and which two are another's daughters. All tables are sparse.

A step is measured in the segments' own diameters, so no setting depends on the magnification.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .assignment import best_matching
from .segments import FrameSegments, Overlaps

_NEIGHBOURS = 5  # that each segment is compared with, besides those that it overlaps

# In time: a link's weight is its IoU, plus a term for being near and of a like area.
_USUAL_STEP, _NEARNESS_WEIGHT, _MIN_WEIGHT = 0.7, 0.6, 0.05
_MIN_AREA_RATIO = 0.2

# Along z: the share of the smaller that the two have in common; and the IoU across a gap.
_MIN_SHARED, _MIN_IOU_ACROSS_A_GAP = 0.3, 0.5

# A division's cost is a sum of squares, each of which is 1 at a usual deviation.
_MIDPOINT_SPREAD, _SEPARATION_SPREAD = 0.3, 1.2  # in the mother's diameters
_LIKENESS_SPREAD, _TOTAL_SPREAD = 0.4, 0.35  # in logarithms of area
_MAX_DIVISION_COST = 12
_MAX_DAUGHTER_SHARE = 0.75  # of the mother's area, unless she lies between the two


class Matches(NamedTuple):
    """Possible links from earlier to later segments, with weights above 0."""

    earlier: np.ndarray
    later: np.ndarray
    weights: np.ndarray

    def where(self, kept: np.ndarray) -> "Matches":
        return Matches(*(each[kept] for each in self))


def links_in_time(
    earlier: FrameSegments, later: FrameSegments, shift: np.ndarray, pairs: Overlaps
) -> Matches:
    near = nearest(later.centres, earlier.centres + shift)
    keys = (np.arange(len(near))[:, None] << 32 | near).ravel()
    overlapping = pairs.earlier << 32 | pairs.later
    keys = np.union1d(keys, overlapping)
    one, other, ious = keys >> 32, keys & 0xFFFFFFFF, np.zeros(len(keys))
    ious[np.searchsorted(keys, overlapping)] = pairs.ious
    steps = later.centres[other] - earlier.centres[one] - shift
    steps /= np.minimum(earlier.sizes[one], later.sizes[other])
    ratios = np.exp(-np.abs(np.log(earlier.areas[one] / later.areas[other])))
    nearness = ratios**2 / (1 + np.square(steps / _USUAL_STEP).sum(1)) ** 2
    weights = ious + _NEARNESS_WEIGHT * nearness - _MIN_WEIGHT
    return Matches(one, other, weights).where((weights > 0) & (ratios > _MIN_AREA_RATIO))


def links_in_depth(
    earlier: FrameSegments, later: FrameSegments, pairs: Overlaps, is_gap: bool
) -> Matches:
    """An object's first and last slices are far smaller than the next, but lie over them."""
    smaller = np.minimum(earlier.areas[pairs.earlier], later.areas[pairs.later])
    kept = pairs.ious > _MIN_IOU_ACROSS_A_GAP if is_gap else pairs.shared > _MIN_SHARED * smaller
    return Matches(pairs.earlier, pairs.later, pairs.ious).where(kept)


def nearest(points: np.ndarray, to: np.ndarray) -> np.ndarray:
    """`(len(to), k)` rows of the nearest few `points`."""
    if not (count := min(_NEIGHBOURS, len(points))) or not len(to):
        return np.zeros((len(to), 0), np.int64)
    return np.asarray(KDTree(points).query(to, range(1, count + 1))[1], np.int64)


def assign(links: Matches, n_earlier: int, n_later: int) -> np.ndarray:
    """`(n_later,)`: each one's earlier segment or -1, for the largest total weight."""
    order = np.argsort(links.later, kind="stable")
    starts = np.searchsorted(links.later[order], np.arange(n_later + 1))
    return best_matching(starts, links.earlier[order], links.weights[order], n_earlier)


def find_divisions(
    earlier: FrameSegments,
    later: FrameSegments,
    shift: np.ndarray,
    successors: np.ndarray,
    is_new: np.ndarray,
) -> list[tuple[int, int, int]]:
    """Each mother with her two daughters, of which one is new and the other new or her successor.

    Args:
        successors: `(len(earlier),)` the later segment that continues each, or -1.
        is_new: `(len(later),)` whether it continues none.
    """
    new, moved = np.flatnonzero(is_new), earlier.centres + shift
    mothers = nearest(moved, later.centres[new])
    first, mothers = new.repeat(mothers.shape[1]), mothers.ravel()
    sisters = np.column_stack(
        [successors[mothers], new[nearest(later.centres[new], moved[mothers])]]
    )
    sisters[successors[mothers] >= 0, 1:] = -1
    first, mothers = first.repeat(sisters.shape[1]), mothers.repeat(sisters.shape[1])
    trios = np.column_stack([mothers, first, sisters.ravel()])
    trios = trios[(trios[:, 2] >= 0) & (trios[:, 1] != trios[:, 2])]

    mother, daughters = trios[:, 0], trios[:, 1:]
    shares = later.areas[daughters] / earlier.areas[mother, None]
    places = (later.centres[daughters] - moved[mother, None]) / earlier.sizes[mother, None]
    midpoint = np.linalg.norm((places * shares[..., None]).sum(1) / shares.sum(1)[:, None], axis=1)
    costs = (midpoint / _MIDPOINT_SPREAD) ** 2
    costs += np.square(places[:, 0] - places[:, 1]).sum(1) / _SEPARATION_SPREAD**2
    costs += (np.log(shares[:, 0] / shares[:, 1]) / _LIKENESS_SPREAD) ** 2
    costs += (np.log(shares.sum(1)) / _TOTAL_SPREAD) ** 2
    # A newcomer beside an object that has hardly changed is no daughter.
    lies_between = midpoint < 0.5 * np.linalg.norm(places, axis=2).min(1)
    possible = (costs < _MAX_DIVISION_COST) & (lies_between | (shares.max(1) < _MAX_DAUGHTER_SHARE))

    divisions, has_divided, is_daughter = [], set[int](), set[int]()
    for own, one, other in trios[possible][np.argsort(costs[possible], kind="stable")].tolist():
        if own not in has_divided and not {one, other} & is_daughter:
            divisions.append((own, one, other))
            has_divided.add(own)
            is_daughter |= {one, other}
    return divisions
