"""From the edge network's maps to numbers for each cell and each border between cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..cells.batch import CellBatch
from ..graphs.scene import Scene
from ..images.canvas import Canvas, share_canvases
from ..images.picture import rgb_on
from ..images.working import Window, working_copies
from ..linalg.grouping import end_to_end, group_sums, label_means, nearest_positions, outer_sums
from .cues import pixel_cues
from .edge_net import EdgeNet


class Readings(NamedTuple):
    """What the edge network saw.

    Attributes:
        borders: `(E, 5)` means along each border: edge probability and logit; L, ab and
            relative gradient.
        cells: `(B, C, 9)` means over each cell: edge probability, then appearance.
    """

    borders: Tensor
    cells: Tensor


def read_borders(net: EdgeNet, scene: Scene) -> Readings:
    """Run `net` on the working copies, as many together as is worth it."""
    cells = scene.cells
    copies = working_copies(rgb_on(cells.device, scene.pictures), scene.windows)
    sizes = [window.size for window in scene.windows]
    along, over = {}, {}
    for indices in share_canvases(sizes, cells.device):
        canvas = Canvas([sizes[index] for index in indices], cells.device)
        maps = _maps(net, canvas.lay([copies[index] for index in indices]).to(cells.dtype), canvas)
        for index, on_borders, on_cells in zip(indices, *maps, strict=True):
            along[index], over[index] = on_borders, on_cells
    order = range(len(copies))
    strides = [along[index].shape[1:] for index in order]
    return Readings(
        _border_means(end_to_end([along[i] for i in order]), strides, scene.windows, cells),
        _cell_means(end_to_end([over[i] for i in order]), strides, scene.windows, cells),
    )


def _maps(net: EdgeNet, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
    """The maps to average along borders and over cells, at `rgb`'s size."""
    cues, half = pixel_cues(rgb, canvas), canvas.halved
    logits, appearance = net(cues, half)
    mirrored = half.mirror(net(half.mirror(cues), half)[0])  # the mirror image errs differently
    logits = (logits + mirrored) / 2
    along = torch.cat([logits.sigmoid(), logits / 3, cues[:, 3:5].mean(1, True), cues[:, 8:]], 1)
    window = (..., slice(rgb.shape[-2]), slice(rgb.shape[-1]))
    along = interpolate(half.extend(along.contiguous()), scale_factor=2.0, mode="bilinear")
    along = along[window].contiguous()
    appearance = interpolate(appearance.contiguous(), scale_factor=4.0)[window]
    return along, torch.cat([along[:, :1], appearance], 1)


def _border_means(
    maps: Tensor, canvases: Sequence[torch.Size], windows: Sequence[Window], cells: CellBatch
) -> Tensor:
    """`(D, n)` canvases end to end, to `(E, D)` means over both sides of each border."""
    places = cells.crossings[:2].flatten()
    if not _pixel_for_pixel(canvases, windows, cells):
        axes, first = [], 0
        for canvas, window, shape in zip(canvases, windows, cells.shapes, strict=True):
            y, x = map(_in_copy, shape, window.box, window.size)
            axes.append((first + y * canvas[1], x))
            first += canvas.numel()
        places = outer_sums(axes, cells.device).index_select(0, places)
    values = maps.gather(1, places.expand(len(maps), -1)).T
    totals = group_sums(values, cells.crossings[2].repeat(2), len(cells.borders))
    return totals / (2 * cells.borders[:, 2:])


def _cell_means(
    maps: Tensor, canvases: Sequence[torch.Size], windows: Sequence[Window], cells: CellBatch
) -> Tensor:
    """`(D, n)` canvases end to end, to `(B, C, D)`; zeros for a cell too small for the copy."""
    slots = cells.slots.long()
    if not _pixel_for_pixel(canvases, windows, cells):
        axes, first = [], 0
        for canvas, window, shape in zip(canvases, windows, cells.shapes, strict=True):
            y, x = map(_in_picture, canvas, window.box, window.size, [-len(slots)] * 2)
            axes.append((np.where(y < 0, y, first + y * shape[1]), x))
            first += shape[0] * shape[1]
        places = outer_sums(axes, cells.device)
        slots = slots.index_select(0, places.clamp(min=0)) * (places >= 0)
    areas = slots.new_zeros(cells.areas.numel() + len(cells.areas))
    areas.scatter_add_(0, slots, torch.ones_like(slots))
    return cells.by_cell(label_means(maps, slots, areas, cells.dtype))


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
