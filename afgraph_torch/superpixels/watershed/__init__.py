"""Atoms as the basins of a boundary model's relief, so that their borders run along its ridges.

Each pixel points to its lowest neighbour. A basin that is small or shallow then spills over its
lowest pass, in rounds, so that a thick ridge does not break into crumbs. `host` is in numba and
`device` in batched torch. Heights are integers, and the two agree bit for bit.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...cells.tables import Cells
from ...images.picture import Picture
from ...images.working import Window
from ...linalg.grouping import end_to_end
from . import device, host

VERSION = 1  # part of every cache key: raise it when these atoms change

_STEPS = 1024  # to one unit of the relief
_PLAIN, _PEAK = -4.5, 20.0  # all that is lower is one plain, which spares a sky its atoms
_LEAST_AREA, _LEAST_DEPTH = 16, round(0.2 * _STEPS)


@torch.no_grad()
def oversegment(
    pictures: Sequence[Picture], windows: Sequence[Window], reliefs: Sequence[Tensor]
) -> list[Cells]:
    """One scale, from each working copy's `(h, w)` logits of an outline."""
    boxes, enlarged, least = [window.box for window in windows], [], []
    for relief, (rows, columns) in zip(reliefs, boxes, strict=True):
        size = rows.stop - rows.start, columns.stop - columns.start
        least.append(_LEAST_AREA * size[0] * size[1] // relief.numel())
        if relief.shape != size:
            relief = interpolate(relief[None, None], size, mode="bilinear")[0, 0]
        enlarged.append(relief)
    if not reliefs[0].is_cpu:
        heights = _heights(end_to_end(enlarged))
        return device.cells(heights, pictures, boxes, least, _LEAST_DEPTH)
    parts = zip(map(_heights, enlarged), pictures, boxes, least, strict=True)
    return [host.cells(*each, _LEAST_DEPTH) for each in parts]


def _heights(relief: Tensor) -> Tensor:
    return relief.nan_to_num(0).clamp_(_PLAIN, _PEAK).sub_(_PLAIN).mul_(_STEPS).short().contiguous()
