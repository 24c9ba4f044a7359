"""Merging touching regions, cheapest first. It is sequential, so it runs on the host."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.threads import stop_if_cancelled
from ..kernels.jit import kernel
from ..kernels.regions import distinct_pairs, join, number_joined, relabel, root, singletons, sums

Cost = Callable[["Regions"], np.ndarray]
"""Each touching pair's strength in [0, 1]; the weakest merge first."""

_UNINTERRUPTED_PAIRS = 100_000  # with more, Ctrl-C is heard after every sweep


class MergeState(NamedTuple):
    """What `Regions` holds, in a form that kernels take.

    Attributes:
        cells, heights: `(R,)` one cell of each region, and its strongest merge.
        merges, strengths: `(C - 1, 2)` and `(C - 1,)`, of which the first C - R are filled.
    """

    totals: np.ndarray
    pairs: np.ndarray
    borders: np.ndarray
    owners: np.ndarray
    cells: np.ndarray
    heights: np.ndarray
    merges: np.ndarray
    strengths: np.ndarray


class Schedule(NamedTuple):
    """The rule for which pairs each sweep merges, and for when merging ends.

    Attributes:
        n_regions: how many regions are to be left.
        levels: the rising strengths up to which the sweeps merge, or none; see `merge_by_levels`.
        step: `(1,)` the next of those levels.
    """

    n_regions: int
    levels: np.ndarray
    step: np.ndarray


@dataclass(frozen=True)
class CompiledCost:
    """A `Cost` with a kernel that runs all of its sweeps, without Python's interpreter lock (GIL).

    Numba cannot cache a kernel that takes another as an argument, so each cost has its own loop.

    Attributes:
        strengths: a kernel of a `MergeState` and the `arguments`.
        sweeps: a kernel of a state, a `Schedule` and the `arguments`, which calls `sweep` with
            those strengths until `is_merged`.
    """

    strengths: Callable[..., np.ndarray]
    sweeps: Callable[..., MergeState]
    arguments: tuple[object, ...] = ()

    def __call__(self, regions: "Regions") -> np.ndarray:
        return self.strengths(regions.state, *self.arguments)


class Regions:
    """An image's regions while they merge, with the record of those merges."""

    def __init__(self, totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray) -> None:
        size = len(totals)
        self.state = MergeState(
            np.ascontiguousarray(totals, float),
            np.ascontiguousarray(pairs, np.int32),
            np.ascontiguousarray(borders, float),
            np.arange(size, dtype=np.int32),
            np.arange(size, dtype=np.int32),
            np.zeros(size),
            np.zeros((size - 1, 2), np.int32),
            np.zeros(size - 1),
        )

    @property
    def totals(self) -> np.ndarray:
        """`(R, 1 + D)`: each region's area, then its sums of features."""
        return self.state.totals

    @property
    def pairs(self) -> np.ndarray:
        """`(E, 2)` touching regions."""
        return self.state.pairs

    @property
    def borders(self) -> np.ndarray:
        """`(E, 1 + F)`: each border's length, then its sums of cues."""
        return self.state.borders

    @property
    def owners(self) -> np.ndarray:
        """`(C,)` each cell's region."""
        return self.state.owners

    def merge_down(self, cost: Cost, count: int) -> None:
        """Merge until `count` regions are left, or none touch.

        Costs are renewed after each sweep. A sweep takes a third of the regions while there are
        hundreds, and a single one near the end, where order matters.
        """
        self._follow(Schedule(count, np.empty(0), np.zeros(1, np.int64)), cost)

    def merge_by_levels(self, cost: Cost, levels: Sequence[float]) -> None:
        """Sweep once at each of the rising `levels`, and at the last until nothing merges."""
        self._follow(Schedule(1, np.array(levels, float), np.zeros(1, np.int64)), cost)

    def merge_under(self, strengths: np.ndarray, level: float) -> bool:
        """Sweep once over the pairs that are no stronger than `level`; False if there are none."""
        size = len(self.totals)
        self.state = _merge_under(self.state, strengths, level)
        return len(self.totals) < size

    def _follow(self, schedule: Schedule, cost: Cost) -> None:
        while not is_merged(self.state, schedule):
            stop_if_cancelled()
            if isinstance(cost, CompiledCost) and len(self.pairs) <= _UNINTERRUPTED_PAIRS:
                self.state = cost.sweeps(self.state, schedule, *cost.arguments)
                return
            self.state = sweep(self.state, schedule, cost(self))

    def lower(self, factor: float) -> None:
        """Scale the strengths of the merges so far, to put them under another cost's."""
        self.state.heights[:] *= factor
        self.state.strengths[:] *= factor

    def tree(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all `(C - 1, 2)` merges, as pairs of cells, and their rising strengths.

        Islands that a mask has cut off join last, the smallest first.
        """
        return _complete_tree(self.state)


@kernel
def is_merged(state: MergeState, schedule: Schedule) -> bool:
    """Tell whether the schedule has ended."""
    is_past_the_levels = 0 < len(schedule.levels) <= schedule.step[0]
    return is_past_the_levels or len(state.totals) <= schedule.n_regions or not len(state.pairs)


@kernel
def sweep(state: MergeState, schedule: Schedule, strengths: np.ndarray) -> MergeState:
    """Merge the next pairs of the schedule, given each pair's strength."""
    size, levels = len(state.totals), schedule.levels
    if not len(levels):
        quota = min(size // 3 if size > 300 else max(size // 12, 1), size - schedule.n_regions)
        return _merge(state, *_cheapest_pairs(state.pairs, strengths, state.totals, quota))
    while schedule.step[0] < len(levels) and len(state.totals) == size:
        state = _merge_under(state, strengths, levels[schedule.step[0]])
        schedule.step[0] += schedule.step[0] < len(levels) - 1 or len(state.totals) == size
    return state


@kernel
def _merge_under(state: MergeState, strengths: np.ndarray, level: float) -> MergeState:
    """Merge the pairs that are weaker than `level`.

    Which pairs merge depends on their neighbours alone, and not on the size of the image.
    """
    weak = np.flatnonzero(strengths <= level)
    if not len(weak):
        return state
    chosen = _cheapest_pairs(state.pairs[weak], strengths[weak], state.totals, len(weak))
    return _merge(state, *chosen)


@kernel
def _merge(state: MergeState, pairs: np.ndarray, strengths: np.ndarray) -> MergeState:
    """Join some pairs. A merge is never weaker than the merges that made its two regions."""
    merged, count = apply_merges(pairs, len(state.totals))
    cells, heights = np.empty(count, np.int32), np.zeros(count)
    for region in range(len(merged)):
        cells[merged[region]], heights[merged[region]] = state.cells[region], state.heights[region]
    done = len(state.owners) - len(state.totals)
    for e in range(len(pairs)):
        one, other = pairs[e, 0], pairs[e, 1]
        strength = max(strengths[e], state.heights[one], state.heights[other])
        heights[merged[one]] = max(heights[merged[one]], strength)
        state.merges[done + e, 0], state.merges[done + e, 1] = state.cells[one], state.cells[other]
        state.strengths[done + e] = strength
    touching, rows = distinct_pairs(state.pairs, merged, count)
    totals, borders = sums(merged, state.totals, count), sums(rows, state.borders, len(touching))
    owners = relabel(state.owners, merged)
    return MergeState(
        totals, touching, borders, owners, cells, heights, state.merges, state.strengths
    )


@kernel
def _complete_tree(state: MergeState) -> tuple[np.ndarray, np.ndarray]:
    merges, strengths = state.merges.copy(), state.strengths.copy()
    islands = state.cells[np.argsort(state.totals[:, 0].copy(), kind="mergesort")]
    done = len(state.owners) - len(islands)
    for n in range(len(islands) - 1):
        merges[done + n, 0], merges[done + n, 1], strengths[done + n] = islands[n], islands[-1], 1
    order = np.argsort(strengths, kind="mergesort")
    return merges[order], strengths[order]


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
    """Find the strength at which each cell first meets each of `(C, L)` sets of marked cells."""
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
