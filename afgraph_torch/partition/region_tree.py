"""A merge hierarchy as a binary tree of regions, and sums over all of its nodes at once.

It is the binary partition tree of Salembier and Garrido (2000). Each attribute takes one pass.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import kernel
from ..kernels.regions import root, singletons, sums
from .agglomeration import joining_strengths
from .trees import Tree


class RegionTree(NamedTuple):
    """Nodes 0 to C - 1 are the cells. The C - 1 merges follow in their order, so the root is last.

    Attributes:
        children: `(C - 1, 2)` of each merge.
        parents: `(2C - 1,)`. The root is its own parent.
        heights: `(2C - 1,)` merge strengths, and 0 for a cell.
        leaves: `(C,)` the cells, in an order that keeps those of each node together.
        spans: `(2C - 1, 2)` where each node's cells start and stop in `leaves`.
        pairs: `(E, 2)` touching cells.
        joins: `(E,)` the lowest node that holds both cells of each pair.
    """

    children: np.ndarray
    parents: np.ndarray
    heights: np.ndarray
    leaves: np.ndarray
    spans: np.ndarray
    pairs: np.ndarray
    joins: np.ndarray

    @classmethod
    def of(cls, tree: Tree, pairs: np.ndarray) -> "RegionTree":
        children, parents = _link(tree.merges)
        count = len(children) + 1
        nodes = np.arange(count, len(parents), dtype=float)
        joins = joining_strengths(tree.merges, nodes, pairs).astype(np.int32)
        heights = np.concatenate([np.zeros(count), tree.strengths])
        return cls(children, parents, heights, *_depth_first(children), pairs, joins)

    def cells_of(self, node: int) -> np.ndarray:
        return self.leaves[slice(*self.spans[node])]

    def region_sums(self, values: np.ndarray) -> np.ndarray:
        """`(C, D)` values of the cells, to each node's `(2C - 1, D)` sums."""
        totals = np.zeros((len(self.parents), values.shape[1]))
        totals[: len(values)] = values
        return _add_upwards(self.children, totals)

    def region_minima(self, values: np.ndarray) -> np.ndarray:
        """Find the least of the cells' values within each node."""
        return _minima_upwards(self.children, np.ascontiguousarray(values, np.int64))

    def merge_sums(self, values: np.ndarray) -> np.ndarray:
        """`(E, D)` values of the borders, to their sums between each node's two children."""
        return sums(self.joins, np.ascontiguousarray(values, float), len(self.parents))

    def inner_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum the borders' values over all the borders inside each node."""
        return _add_upwards(self.children, self.merge_sums(values))

    def outline_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum the borders' values over the borders between each node and the rest."""
        values = np.ascontiguousarray(values, float)
        return _add_upwards(self.children, _changes(self.pairs, self.joins, values, self.parents))

    def surround_sums(self, values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Sum `(C, D)` values of the cells just outside each node, times their border lengths."""
        values, lengths = np.ascontiguousarray(values, float), lengths.astype(float)
        changes = _surround_changes(self.pairs, self.joins, values, lengths, self.parents)
        return _add_upwards(self.children, changes)

    def larger_ancestors(self, areas: np.ndarray, factor: float) -> np.ndarray:
        """Find each node's lowest ancestor that has `factor` times its area, or else the root."""
        return _larger_ancestors(self.parents, np.ascontiguousarray(areas, float), factor)

    def main_descendants(self, areas: np.ndarray, share: float) -> np.ndarray:
        """Find each node's lowest descendant with over `share` of its area; `share` > 0.5."""
        return _main_descendants(self.children, np.ascontiguousarray(areas, float), share)


@kernel
def _link(merges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = len(merges) + 1
    sets, node_of = singletons(count), np.arange(count)
    children = np.empty((count - 1, 2), np.int32)
    parents = np.full(2 * count - 1, 2 * count - 2, np.int32)
    for step in range(count - 1):
        a, b = root(sets, np.uint32(merges[step, 0])), root(sets, np.uint32(merges[step, 1]))
        children[step, 0], children[step, 1] = node_of[a], node_of[b]
        parents[node_of[a]] = parents[node_of[b]] = count + step
        sets[b], node_of[a] = a, count + step
    return children, parents


@kernel
def _depth_first(children: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = len(children) + 1
    sizes, spans = np.ones(2 * count - 1, np.int32), np.zeros((2 * count - 1, 2), np.int32)
    for step in range(count - 1):
        sizes[count + step] = sizes[children[step, 0]] + sizes[children[step, 1]]
    for step in range(count - 2, -1, -1):
        first, second = children[step]
        spans[first, 0] = spans[count + step, 0]
        spans[second, 0] = spans[first, 0] + sizes[first]
    leaves = np.empty(count, np.int32)
    for node in range(len(spans)):
        spans[node, 1] = spans[node, 0] + sizes[node]
        if node < count:
            leaves[spans[node, 0]] = node
    return leaves, spans


@kernel
def _add_upwards(children: np.ndarray, totals: np.ndarray) -> np.ndarray:
    for step in range(len(children)):
        own, (first, second) = totals[len(children) + 1 + step], children[step]
        for column in range(len(own)):
            own[column] += totals[first, column] + totals[second, column]
    return totals


@kernel
def _minima_upwards(children: np.ndarray, values: np.ndarray) -> np.ndarray:
    least = np.empty((2 * len(values) - 1, values.shape[1]), values.dtype)
    for node in range(len(least)):
        for column in range(values.shape[1]):
            if node < len(values):
                least[node, column] = values[node, column]
            else:
                first, second = children[node - len(values)]
                least[node, column] = min(least[first, column], least[second, column])
    return least


@kernel
def _changes(
    pairs: np.ndarray, joins: np.ndarray, values: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    """A border is on the outline of both of its cells, until the merge that joins them."""
    changes = np.zeros((len(parents), values.shape[1]))
    for e in range(len(pairs)):
        for column in range(values.shape[1]):
            changes[pairs[e, 0], column] += values[e, column]
            changes[pairs[e, 1], column] += values[e, column]
            changes[joins[e], column] -= 2 * values[e, column]
    return changes


@kernel
def _surround_changes(
    pairs: np.ndarray,
    joins: np.ndarray,
    values: np.ndarray,
    lengths: np.ndarray,
    parents: np.ndarray,
) -> np.ndarray:
    changes = np.zeros((len(parents), values.shape[1]))
    for e in range(len(pairs)):
        a, b = pairs[e]
        for column in range(values.shape[1]):
            of_a, of_b = lengths[e] * values[a, column], lengths[e] * values[b, column]
            changes[a, column] += of_b
            changes[b, column] += of_a
            changes[joins[e], column] -= of_a + of_b
    return changes


@kernel
def _larger_ancestors(parents: np.ndarray, areas: np.ndarray, factor: float) -> np.ndarray:
    """Skew-binary jump pointers keep each search logarithmic, even where a region creeps."""
    last = len(parents) - 1
    jumps, depths = np.full(len(parents), last), np.zeros(len(parents), np.int64)
    found = np.full(len(parents), last)
    for node in range(last - 1, -1, -1):
        above = parents[node]
        far, further = jumps[above], jumps[jumps[above]]
        depths[node] = depths[above] + 1
        is_even = depths[above] - depths[far] == depths[far] - depths[further]
        jumps[node] = further if is_even else above
        wanted = factor * areas[node]
        while above != last and areas[above] < wanted:
            above = jumps[above] if areas[jumps[above]] < wanted else parents[above]
        found[node] = above
    return found


@kernel
def _main_descendants(children: np.ndarray, areas: np.ndarray, share: float) -> np.ndarray:
    """The answer for a node lies on the path from its larger child's answer up to itself."""
    count = len(children) + 1
    found, above = np.arange(len(areas)), np.arange(len(areas))
    for node in range(count, len(areas)):
        first, second = children[node - count]
        larger = first if areas[first] >= areas[second] else second
        above[larger], lowest = node, found[larger]
        while lowest != node and areas[lowest] <= share * areas[node]:
            lowest = above[lowest]
        found[node] = lowest
    return found
