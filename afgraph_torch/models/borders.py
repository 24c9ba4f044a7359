"""From the edge network's maps to numbers for each cell and each border between cells."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..features.pooling import Groups, block_means
from ..graphs.stage import BoundaryMaps, BoundaryStatistics
from ..images.canvas import Canvas, share_canvases
from ..images.checked import CheckedImage, rgb_on
from ..images.working import Crop, positions_in_copy, working_copies
from ..linalg.grouping import (
    concat_flat,
    group_sums,
    label_means,
    nearest_positions,
    outer_sums,
)
from ..superpixels.batch import CellBatch

_CPU_PIXELS = 200_000


class EdgeNetwork(Protocol):
    """The part of a boundary model that sees pixels.

    Attributes:
        shares_canvases: whether images of different sizes may be padded into one batch for it.
    """

    shares_canvases: bool

    def maps(self, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
        """Predict the batched fields of `BoundaryMaps` from `(B, 3, H, W)` images on `canvas`."""


def predict_maps(
    net: EdgeNetwork, images: Sequence[CheckedImage], crops: Sequence[Crop], dtype: torch.dtype
) -> list[BoundaryMaps]:
    """Run `net` on the images' working copies, as many together as is worth it."""
    device, sizes = images[0].values.device, [crop.size for crop in crops]
    copies = working_copies(rgb_on(device, images), crops)
    found: dict[int, BoundaryMaps] = {}
    for indices in _groups(sizes, net, device):
        canvas = Canvas([sizes[index] for index in indices], device)
        rgb = canvas.lay([copies[index] for index in indices]).to(dtype)
        for index, along, appearance in zip(indices, *net.maps(rgb, canvas), strict=True):
            found[index] = BoundaryMaps(along, appearance, sizes[index])
    return [found[index] for index in range(len(copies))]


def pool_maps(
    boundary_maps: Sequence[BoundaryMaps], crops: Sequence[Crop], cells: CellBatch
) -> BoundaryStatistics:
    along, appearance, _ = zip(*boundary_maps, strict=True)
    canvases, flat = [each.shape[1:] for each in along], concat_flat(along)
    slots = _slots_on(canvases, crops, cells)
    areas = slots.new_zeros(cells.areas.numel() + len(cells.areas))
    areas.scatter_add_(0, slots, torch.ones_like(slots))
    means = [
        label_means(flat[:1], slots, areas, cells.dtype),
        block_means(
            appearance, 4, Groups([(h, w) for h, w in canvases], slots, areas), cells.dtype
        ),
    ]
    borders = _border_means(flat, canvases, crops, cells)
    return BoundaryStatistics(borders, cells.by_cell(torch.cat(means, 1)))


def _groups(
    sizes: Sequence[tuple[int, int]], net: EdgeNetwork, device: torch.device
) -> list[list[int]]:
    """A CPU is quickest on one usual image at a time, whose maps stay in its cache."""
    groups = share_canvases(sizes, net.shares_canvases and device.type != "cpu")
    if device.type != "cpu":
        return groups
    steps = [max(_CPU_PIXELS // math.prod(sizes[group[0]]), 1) for group in groups]
    return [
        group[n : n + step]
        for group, step in zip(groups, steps, strict=True)
        for n in range(0, len(group), step)
    ]


def _border_means(
    maps: Tensor, canvases: Sequence[torch.Size], crops: Sequence[Crop], cells: CellBatch
) -> Tensor:
    """`(D, n)` canvases end to end, to `(E, D)` means over both sides of each border."""
    places, borders = cells.crossings[:2].flatten(), cells.crossings[2].repeat(2)
    if not _pixel_for_pixel(canvases, crops, cells):
        axes, first = [], 0
        for canvas, crop, shape in zip(canvases, crops, cells.shapes, strict=True):
            y, x = map(positions_in_copy, shape, crop.box, crop.size)
            axes.append((first + y * canvas[1], x))
            first += canvas.numel()
        places = outer_sums(axes, cells.device).index_select(0, places)
    values = maps.gather(1, places.expand(len(maps), -1)).T
    totals = group_sums(values, borders, len(cells.borders))
    lengths = cells.borders[:, 2:]
    return totals / (2 * lengths)


def _slots_on(canvases: Sequence[torch.Size], crops: Sequence[Crop], cells: CellBatch) -> Tensor:
    """Give each pixel of the canvases, end to end, the slot of its cell. Tiny cells may be lost."""
    slots = cells.slots.long()
    if not _pixel_for_pixel(canvases, crops, cells):
        axes, first = [], 0
        for canvas, crop, shape in zip(canvases, crops, cells.shapes, strict=True):
            y, x = map(_in_image, canvas, crop.box, crop.size, [-len(slots)] * 2)
            axes.append((np.where(y < 0, y, first + y * shape[1]), x))
            first += shape[0] * shape[1]
        places = outer_sums(axes, cells.device)
        slots = slots.index_select(0, places.clamp(min=0)) * (places >= 0)
    return slots


def _pixel_for_pixel(
    canvases: Sequence[torch.Size], crops: Sequence[Crop], cells: CellBatch
) -> bool:
    return list(canvases) == [crop.size for crop in crops] == cells.shapes


def _in_image(length: int, span: slice, reduced: int, outside: int) -> np.ndarray:
    """Find the nearest place in the image, for each place along one side of a canvas."""
    inside = span.start + nearest_positions(reduced, span.stop - span.start)
    return np.pad(inside, (0, length - reduced), constant_values=outside)
