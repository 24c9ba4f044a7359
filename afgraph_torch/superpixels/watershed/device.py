"""The back end for any device: a batch of images, in torch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...images.checked import CheckedImage
from ...images.grid import Grid
from ...intensity.ranges import Box
from ...linalg.forests import (
    distinct_pairs,
    gather,
    number_trees,
    representative,
    scatter_extremes,
    scatter_reduce,
    tally,
)
from ..cells import Cells
from ..device_cells import build_cells, kept_in_boxes, uncropped

_WALL, _NO_PASS = 2**15 - 1, 2**62


def cells(
    heights: Tensor,
    images: Sequence[CheckedImage],
    boxes: Sequence[Box],
    least: Sequence[int],
    depth: int,
) -> list[Cells]:
    """Flood the `(P,)` int16 heights within the boxes, which lie end to end, into cells."""
    grid = Grid([(y.stop - y.start, x.stop - x.start) for y, x in boxes], heights.device)
    kept = kept_in_boxes(images, boxes)
    labels, count = number_trees(_downhill(heights, kept, grid), jumps=8)

    crossings, _ = grid.crossings(
        labels if kept is None else labels.where(kept, -1), kept is not None
    )
    ends, rows = distinct_pairs(gather(labels, crossings), count)
    passes = scatter_reduce(gather(heights, crossings).amax(0).long(), rows, ends.shape[1], "amin")
    floors = scatter_reduce(heights.int(), labels, count, "amin").long()
    areas = tally(labels, count)
    needed = representative(grid.each(least), labels, count)
    owners, count = _spill(ends, passes, floors, areas, needed, depth)
    labels = gather(owners, labels)
    if kept is not None:  # each masked pixel has been a basin that touches no other
        real = representative(kept, labels, count)
        labels, count = gather(real.cumsum(0) - 1, labels).where(kept, -1), int(real.sum())
    pixels, whole = uncropped(labels, grid, images, boxes)
    return build_cells(pixels, torch.arange(count, device=grid.device)[:, None], whole, grid.areas)


def _downhill(heights: Tensor, kept: Tensor | None, grid: Grid) -> Tensor:
    """Each pixel's lowest neighbour, or itself. On a plateau it is the upper or left one."""
    walls = heights if kept is None else heights.where(kept, _WALL)
    lowest, parent = walls, grid.own
    for beside, takes_ties in (
        (grid.right, False),
        (grid.down, False),
        (grid.left, True),
        (grid.up, True),
    ):
        there = gather(walls, beside)
        lower = (there <= lowest) & (beside != grid.own) if takes_ties else there < lowest
        lowest, parent = there.minimum(lowest), beside.where(lower, parent)
    return parent if kept is None else parent.where(kept, grid.own)


def _spill(
    ends: Tensor, passes: Tensor, floors: Tensor, areas: Tensor, least: Tensor, depth: int
) -> tuple[Tensor, int]:
    """The basin that each of the first ones ends up in, and their number."""
    count = len(areas)
    owners = torch.arange(count, device=ends.device)
    while True:
        own, sides = torch.arange(count, device=ends.device), ends.flatten()
        keys = (passes * count + ends.flip(0)).flatten()  # a pass, and the basin behind it
        best = scatter_extremes(own.new_full((count,), _NO_PASS), sides, keys, "amin")
        weak = (areas < least) | (best // count - floors < depth)
        numbers, left = number_trees((best % count).where(weak & (best < _NO_PASS), own))
        if left == count:
            return owners, count
        owners, ends, count = gather(numbers, owners), gather(numbers, ends), left
        apart = (ends[0] != ends[1]).nonzero()[:, 0]
        ends, passes = ends.index_select(1, apart), gather(passes, apart)
        floors, least = (scatter_reduce(each, numbers, count, "amin") for each in (floors, least))
        areas = scatter_reduce(areas, numbers, count, "sum")
