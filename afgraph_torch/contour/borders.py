"""From the edge network's maps to numbers for each cell and each border between cells."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..cells.batch import CellBatch
from ..graphs.scene import LOGIT_SPREAD, Readings, Scene, View
from ..images.canvas import Canvas, share_canvases
from ..images.picture import Picture, rgb_on
from ..images.working import Window, working_copies
from ..linalg.grouping import (
    coverage,
    end_to_end,
    group_sums,
    label_means,
    nearest_positions,
    outer_sums,
)
from .cues import CHROMA_SLOPE, LIGHTNESS_SLOPES, RELATIVE_SLOPE, pixel_cues
from .deep_net import DeepNet
from .edge_net import EdgeNet
from .object_net import ObjectNet

Front = EdgeNet | DeepNet | ObjectNet

_CPU_PIXELS = 200_000


def look(
    net: Front, pictures: Sequence[Picture], windows: Sequence[Window], dtype: torch.dtype
) -> list[View]:
    """Run `net` on the pictures' working copies, as many together as is worth it."""
    device, sizes = pictures[0].values.device, [window.size for window in windows]
    copies = working_copies(rgb_on(device, pictures), windows)
    found: dict[int, View] = {}
    for indices in _groups(sizes, net, device):
        canvas = Canvas([sizes[index] for index in indices], device)
        rgb = canvas.lay([copies[index] for index in indices]).to(dtype)
        maps = net.look(rgb, canvas) if isinstance(net, ObjectNet) else _maps(net, rgb, canvas)
        for index, along, appearance in zip(indices, *maps, strict=True):
            found[index] = View(along, appearance, sizes[index])
    return [found[index] for index in range(len(copies))]


def read_borders(net: Front, scene: Scene) -> Readings:
    if scene.readings is not None:
        return scene.readings
    views = scene.views or look(net, scene.pictures, scene.windows, scene.cells.dtype)
    return read_views(views, scene.windows, scene.cells)


def read_views(views: Sequence[View], windows: Sequence[Window], cells: CellBatch) -> Readings:
    along, appearance, _ = zip(*views, strict=True)
    canvases, flat = [each.shape[1:] for each in along], end_to_end(along)
    slots = _slots_on(canvases, windows, cells)
    areas = slots.new_zeros(cells.areas.numel() + len(cells.areas))
    areas.scatter_add_(0, slots, torch.ones_like(slots))
    means = [
        label_means(flat[:1], slots, areas, cells.dtype),
        _appearance_means(appearance, canvases, slots, areas, cells.dtype),
    ]
    borders = _border_means(flat, canvases, windows, cells)
    return Readings(borders, cells.by_cell(torch.cat(means, 1)))


def _groups(sizes: Sequence[tuple[int, int]], net: Front, device: torch.device) -> list[list[int]]:
    """A CPU is quickest on one usual picture at a time, whose maps stay in its cache."""
    groups = share_canvases(sizes, net.shares_canvases and device.type != "cpu")
    if device.type != "cpu":
        return groups
    steps = [max(_CPU_PIXELS // math.prod(sizes[group[0]]), 1) for group in groups]
    return [
        group[n : n + step]
        for group, step in zip(groups, steps, strict=True)
        for n in range(0, len(group), step)
    ]


def _maps(net: EdgeNet | DeepNet, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
    """The maps to average along borders, at `rgb`'s size; and appearance, at a quarter of it."""
    cues, half = pixel_cues(rgb, canvas), canvas.halved
    logits, appearance = net.look(rgb, cues, canvas)
    lightness_slope = cues[:, LIGHTNESS_SLOPES].mean(1, keepdim=True)
    others = cues[:, CHROMA_SLOPE], cues[:, RELATIVE_SLOPE]
    along = torch.cat([logits.sigmoid(), logits / LOGIT_SPREAD, lightness_slope, *others], 1)
    along = interpolate(half.extend(along.contiguous()), scale_factor=2.0, mode="bilinear")
    return along[..., : rgb.shape[-2], : rgb.shape[-1]].contiguous(), appearance.contiguous()


def _border_means(
    maps: Tensor, canvases: Sequence[torch.Size], windows: Sequence[Window], cells: CellBatch
) -> Tensor:
    """`(D, n)` canvases end to end, to `(E, D)` means over both sides of each border."""
    places, borders = cells.crossings[:2].flatten(), cells.crossings[2].repeat(2)
    if not _pixel_for_pixel(canvases, windows, cells):
        axes, first = [], 0
        for canvas, window, shape in zip(canvases, windows, cells.shapes, strict=True):
            y, x = map(_in_copy, shape, window.box, window.size)
            axes.append((first + y * canvas[1], x))
            first += canvas.numel()
        places = outer_sums(axes, cells.device).index_select(0, places)
    values = maps.gather(1, places.expand(len(maps), -1)).T
    totals = group_sums(values, borders, len(cells.borders))
    lengths = cells.borders[:, 2:]
    return totals / (2 * lengths)


def _appearance_means(
    maps: Sequence[Tensor],
    canvases: Sequence[torch.Size],
    slots: Tensor,
    areas: Tensor,
    dtype: torch.dtype,
) -> Tensor:
    """Each value stands for a block of 4 x 4 pixels of its canvas."""
    axes = [(np.arange(height) // 4, np.arange(width) // 4) for height, width in canvases]
    owners, sources, repeats = coverage(maps, axes, slots)
    return label_means(end_to_end(maps).index_select(1, sources) * repeats, owners, areas, dtype)


def _slots_on(
    canvases: Sequence[torch.Size], windows: Sequence[Window], cells: CellBatch
) -> Tensor:
    """As `cells.slots`, for the canvases end to end. Tiny cells may be lost."""
    slots = cells.slots.long()
    if not _pixel_for_pixel(canvases, windows, cells):
        axes, first = [], 0
        for canvas, window, shape in zip(canvases, windows, cells.shapes, strict=True):
            y, x = map(_in_picture, canvas, window.box, window.size, [-len(slots)] * 2)
            axes.append((np.where(y < 0, y, first + y * shape[1]), x))
            first += shape[0] * shape[1]
        places = outer_sums(axes, cells.device)
        slots = slots.index_select(0, places.clamp(min=0)) * (places >= 0)
    return slots


def _pixel_for_pixel(
    canvases: Sequence[torch.Size], windows: Sequence[Window], cells: CellBatch
) -> bool:
    return list(canvases) == [window.size for window in windows] == cells.shapes


def _in_copy(length: int, span: slice, reduced: int) -> np.ndarray:
    """For each place along one side of a picture, the nearest in its working copy."""
    inside = nearest_positions(span.stop - span.start, reduced)
    return np.pad(inside, (span.start, length - span.stop), "edge")


def _in_picture(length: int, span: slice, reduced: int, outside: int) -> np.ndarray:
    """For each place along one side of a canvas, the nearest in the picture."""
    inside = span.start + nearest_positions(reduced, span.stop - span.start)
    return np.pad(inside, (0, length - reduced), constant_values=outside)
