"""Choosing among the scored nodes of several trees over the same cells."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from .region_tree import RegionTree

_DUPLICATE = 0.8  # the IoU with a chosen region, above which a region is dropped
_DECAY_POWER = 0.7  # under that, its score is multiplied by 1 - IoU to this power
_MIN_FREE_SHARE = 0.8  # of an object's area, which no better object may have taken


class RegionSet(NamedTuple):
    """N regions, each a run of cells in the leaf order of one of T trees.

    Attributes:
        leaves: `(T, C)` each tree's order of the cells.
        spans: `(N, 3)` a region's tree, and where it starts and stops in that order.
    """

    leaves: np.ndarray
    spans: np.ndarray

    @classmethod
    def of(cls, trees: Sequence[RegionTree]) -> "RegionSet":
        """All the nodes, tree after tree."""
        spans = [np.insert(tree.spans, 0, number, 1) for number, tree in enumerate(trees)]
        return cls(np.stack([tree.leaves for tree in trees]), np.concatenate(spans))

    def take(self, rows: np.ndarray) -> "RegionSet":
        return RegionSet(self.leaves, self.spans[rows])

    def cells_of(self, row: int) -> np.ndarray:
        tree, start, stop = self.spans[row]
        return np.asarray(self.leaves[tree, start:stop])

    def positions(self) -> np.ndarray:
        """`(T, C)` each cell's place in each tree's order."""
        return np.argsort(self.leaves, 1).astype(np.int32)


class RankedRegions(NamedTuple):
    """Regions from the best down, with `(N,)` scores and areas, and `(N, 4)` boxes."""

    regions: RegionSet
    scores: np.ndarray
    areas: np.ndarray
    boxes: np.ndarray


def suppress_overlaps(
    regions: RegionSet, scores: np.ndarray, boxes: np.ndarray, cell_areas: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Soft non-maximum suppression (Bodla et al. 2017). A score of 0 rules a region out.

    Returns:
        The rows of up to `count` regions, and their decayed scores, which fall.
    """
    totals = np.pad(cell_areas.astype(float)[regions.leaves].cumsum(1), [(0, 0), (1, 0)])
    count = min(count, len(scores))
    return _suppress(*regions, regions.positions(), totals, scores.astype(float), boxes, count)


def disjoint_regions(
    regions: RegionSet, scores: np.ndarray, cell_areas: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Choose each region that is still mostly free, from the best score down to `threshold`.

    So a higher threshold only drops the last regions of a lower one.

    Returns:
        `(C,)` labels from 1 by falling score, with 0 for the rest; and each label's row.
    """
    rows = np.flatnonzero(scores > threshold)
    rows = rows[np.argsort(-scores[rows], kind="stable")]
    areas = cell_areas.astype(float)
    totals = np.pad(areas[regions.leaves].cumsum(1), [(0, 0), (1, 0)])
    return _take_free(*regions, totals, areas, rows)


def distinct_nodes(tree: RegionTree, areas: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """`(2C - 1,)` booleans: of nested nodes that are near-duplicates, only the best is True."""
    return _distinct(
        tree.parents, tree.children, areas.astype(float), np.argsort(-scores, kind="stable")
    )


@kernel
def _distinct(
    parents: np.ndarray, children: np.ndarray, areas: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Choose one node of each group of near-duplicates.

    In a tree, an IoU is a ratio of areas. So a node's duplicates lie on one path through it.
    """
    kept, count = np.ones(len(parents), np.bool_), len(children) + 1
    for node in order:
        if not kept[node]:
            continue
        above = below = node
        while parents[above] != above and areas[node] > _DUPLICATE * areas[parents[above]]:
            above = parents[above]
            kept[above] = False
        while below >= count:
            first, second = children[below - count]
            below = first if areas[first] >= areas[second] else second
            if areas[below] <= _DUPLICATE * areas[node]:
                break
            kept[below] = False
    return kept


@kernel
def _suppress(
    leaves: np.ndarray,
    spans: np.ndarray,
    positions: np.ndarray,
    totals: np.ndarray,
    scores: np.ndarray,
    boxes: np.ndarray,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Scores only fall, so a region is compared with the chosen ones when it is next in line."""
    queue = [(-scores[row], row) for row in range(len(scores))]
    heapq.heapify(queue)
    chosen, decayed, n = np.empty(count, np.int64), np.empty(count), 0
    worst, compared = np.zeros(len(scores)), np.zeros(len(scores), np.int64)
    while queue and n < count and queue[0][0] < 0:
        key, row = heapq.heappop(queue)
        if compared[row] == n:
            chosen[n], decayed[n] = row, -key
            n += 1
            continue
        for other in chosen[compared[row] : n]:
            a, b = boxes[row], boxes[other]
            if a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]:
                iou = _iou(leaves, positions, totals, spans[row], spans[other])
                worst[row] = max(worst[row], iou)
        compared[row] = n
        if worst[row] <= _DUPLICATE:
            heapq.heappush(queue, (-scores[row] * (1 - worst[row] ** _DECAY_POWER), row))
    return chosen[:n], decayed[:n]


@kernel
def _iou(
    leaves: np.ndarray, positions: np.ndarray, totals: np.ndarray, a: np.ndarray, b: np.ndarray
) -> float:
    if a[2] - a[1] > b[2] - b[1]:
        a, b = b, a
    own, shared = totals[a[0]], 0.0
    if a[0] == b[0]:
        shared = max(own[min(a[2], b[2])] - own[max(a[1], b[1])], 0.0)
    else:
        for place in range(a[1], a[2]):
            if b[1] <= positions[b[0], leaves[a[0], place]] < b[2]:
                shared += own[place + 1] - own[place]
    both = own[a[2]] - own[a[1]] + totals[b[0], b[2]] - totals[b[0], b[1]]
    return float(shared / (both - shared))


@kernel
def _take_free(
    leaves: np.ndarray, spans: np.ndarray, totals: np.ndarray, areas: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    labels, chosen, n = np.zeros(leaves.shape[1], np.int32), np.empty_like(rows), 0
    for row in rows:
        tree, start, stop = spans[row]
        spare = (1 - _MIN_FREE_SHARE) * (totals[tree, stop] - totals[tree, start])
        for cell in leaves[tree, start:stop]:
            spare -= areas[cell] * (labels[cell] > 0)
            if spare < 0:
                break
        if spare >= 0:
            chosen[n] = row
            n += 1
            for cell in leaves[tree, start:stop]:
                if labels[cell] == 0:
                    labels[cell] = n
    return labels, chosen[:n]
