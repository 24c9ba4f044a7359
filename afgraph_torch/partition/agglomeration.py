"""Merging touching regions, cheapest first. It is sequential, so it runs on the host."""

from collections.abc import Callable

import numpy as np

from ..engine.threads import stop_if_cancelled
from ..kernels.jit import kernel
from ..kernels.regions import distinct_pairs, join, number_joined, relabel, root, singletons, sums

Cost = Callable[["Regions"], np.ndarray]
"""Each touching pair's strength in [0, 1]; the weakest merge first."""


class Regions:
    """An image's regions while they merge, with the record of those merges.

    Attributes:
        totals: `(R, 1 + D)`: each region's area, then its sums of features.
        pairs: `(E, 2)` touching regions.
        borders: `(E, 1 + F)`: each border's length, then its sums of cues.
        owners: `(C,)` each cell's region.
    """

    def __init__(self, totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray) -> None:
        self.totals, self.pairs, self.borders = totals, pairs, borders
        self.owners = np.arange(len(totals), dtype=np.int32)
        self._cells = self.owners.copy()  # one cell of each region
        self._heights = np.zeros(len(totals))
        self._merges, self._strengths = [np.empty((0, 2), np.int32)], [np.empty(0)]

    def merge_down(self, cost: Cost, count: int) -> None:
        """Merge until `count` regions are left, or none touch.

        Costs are renewed after each sweep. A sweep takes a third of the regions while there are
        hundreds, and a single one near the end, where order matters.
        """
        while len(self.totals) > count and len(self.pairs):
            size = len(self.totals)
            quota = min(size // 3 if size > 300 else max(size // 12, 1), size - count)
            chosen, strengths = _cheapest_pairs(self.pairs, cost(self), self.totals, quota)
            self._merge(chosen, strengths)

    def merge_under(self, strengths: np.ndarray, level: float) -> bool:
        """One sweep over the pairs that are no stronger than `level`; False if there are none.

        Which pairs merge depends on their neighbours alone, and not on the size of the image.
        """
        weak = np.flatnonzero(strengths <= level)
        if len(weak):
            self._merge(*_cheapest_pairs(self.pairs[weak], strengths[weak], self.totals, len(weak)))
        return bool(len(weak))

    def lower(self, factor: float) -> None:
        """Scale the strengths of the merges so far, to put them under another cost's."""
        self._heights *= factor
        self._strengths = [each * factor for each in self._strengths]

    def tree(self) -> tuple[np.ndarray, np.ndarray]:
        """All `(C - 1, 2)` merges, as pairs of cells, and their rising strengths.

        Islands that a mask has cut off join last, the smallest first.
        """
        islands = np.argsort(self.totals[:, 0], kind="stable").astype(np.int32)
        last = np.column_stack([islands[:-1], np.full_like(islands[:-1], islands[-1])])
        merges = np.concatenate([*self._merges, self._cells[last]])
        strengths = np.concatenate([*self._strengths, np.ones(len(last))])
        order = np.argsort(strengths, kind="stable")
        return merges[order], strengths[order]

    def _merge(self, pairs: np.ndarray, strengths: np.ndarray) -> None:
        stop_if_cancelled()
        merged, count = apply_merges(pairs, len(self.totals))
        self._merges.append(self._cells[pairs])
        self._strengths.append(strengths)
        self._cells, self._heights = _carry(
            pairs, strengths, merged, count, self._cells, self._heights
        )
        self.owners = relabel(self.owners, merged)
        self.totals = sums(merged, self.totals, count)
        self.pairs, rows = distinct_pairs(self.pairs, merged, count)
        self.borders = sums(rows, self.borders, len(self.pairs))


@kernel
def _carry(
    pairs: np.ndarray,
    strengths: np.ndarray,
    merged: np.ndarray,
    count: int,
    cells: np.ndarray,
    heights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A cell of each new region, and its strongest merge. It also raises `strengths`, in place:

    a merge is never weaker than the merges that made its two regions.
    """
    new_cells, new_heights = np.empty(count, np.int32), np.zeros(count)
    for region in range(len(merged)):
        new_cells[merged[region]], new_heights[merged[region]] = cells[region], heights[region]
    for e in range(len(pairs)):
        strengths[e] = max(strengths[e], heights[pairs[e, 0]], heights[pairs[e, 1]])
        new_heights[merged[pairs[e, 0]]] = max(new_heights[merged[pairs[e, 0]]], strengths[e])
    return new_cells, new_heights


@kernel
def apply_merges(pairs: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """The group of each of `size` items once all `pairs` are joined, and the number of groups."""
    parent = singletons(size)
    for e in range(len(pairs)):
        join(parent, pairs[e, 0], pairs[e, 1])
    return number_joined(parent)


@kernel
def _cheapest_pairs(
    pairs: np.ndarray, strengths: np.ndarray, totals: np.ndarray, quota: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `quota` pairs, with their strengths.

    Each is the cheapest of its smaller region, so that none bridges two.
    """
    areas = totals[:, 0]
    best = np.full(len(areas), -1, np.int32)
    for e in range(len(pairs)):
        for side in range(2):
            region = pairs[e, side]
            if best[region] < 0 or strengths[e] < strengths[best[region]]:
                best[region] = e
    chosen, n = np.empty(len(areas), np.int32), 0
    for e in range(len(pairs)):
        a, b = pairs[e, 0], pairs[e, 1]
        if best[a if areas[a] <= areas[b] else b] == e:
            chosen[n] = e
            n += 1
    chosen = chosen[np.argsort(strengths[chosen[:n]], kind="mergesort")[:quota]]
    return pairs[chosen], strengths[chosen]


@kernel
def joining_heights(merges: np.ndarray, strengths: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """For `(C, L)` sets of marked cells: the strength at which each cell first meets each set."""
    size, count = marked.shape
    parent, node_of = singletons(size), np.arange(size)
    above, holds = np.full(2 * size - 1, -1), np.zeros((2 * size - 1, count), np.bool_)
    holds[:size] = marked
    for step in range(size - 1):
        a, b = root(parent, np.uint32(merges[step, 0])), root(parent, np.uint32(merges[step, 1]))
        for kind in range(count):
            holds[size + step, kind] = holds[node_of[a], kind] | holds[node_of[b], kind]
        above[node_of[a]] = above[node_of[b]] = size + step
        parent[b], node_of[a] = a, size + step
    heights = np.zeros(holds.shape, np.float32)
    for node in range(2 * size - 2, -1, -1):
        own = strengths[node - size] if node >= size else 0.0
        for kind in range(count):
            heights[node, kind] = own if holds[node, kind] else heights[above[node], kind]
    return heights[:size]


@kernel
def joining_strengths(merges: np.ndarray, strengths: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The strength of the merge that first puts each pair of cells together."""
    size = len(merges) + 1
    parent, weight, joined = singletons(size), np.ones(size), np.full(size, size)
    for step in range(len(merges)):  # by size and without shortcuts, so the paths keep history
        a, b = np.uint32(merges[step, 0]), np.uint32(merges[step, 1])
        while parent[a] != a:
            a = parent[a]
        while parent[b] != b:
            b = parent[b]
        a, b = (a, b) if weight[a] >= weight[b] else (b, a)
        parent[b], joined[b] = a, step
        weight[a] += weight[b]
    out = np.empty(len(pairs))
    for e in range(len(pairs)):
        a, b, step = np.uint32(pairs[e, 0]), np.uint32(pairs[e, 1]), 0
        while a != b:
            a, b = (a, b) if joined[a] < joined[b] else (b, a)
            step, a = joined[a], parent[a]
        out[e] = strengths[step]
    return out
