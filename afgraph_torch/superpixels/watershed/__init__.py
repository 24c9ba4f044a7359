"""Fragments as the basins of a boundary model's relief, so that their borders run along its ridges.

Each pixel points to its lowest neighbour. A basin that is small or shallow then spills over its
lowest pass, in rounds, so that a thick ridge does not break into tiny cells. `host` is in numba and
`device` in batched torch. Heights are integers, and the two agree bit for bit.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...images.checked import CheckedImage
from ...images.working import Crop
from ...linalg.grouping import concat_flat
from ..cells import Cells
from . import device, host

VERSION = 1  # part of every cache key: raise it when these fragments change

_STEPS = 1024  # to one unit of the relief
_PLAIN, _PEAK = -4.5, 20.0  # all that is lower is one plateau, so that a sky is not fragmented
_MIN_AREA, _MIN_DEPTH = 16, round(0.2 * _STEPS)


@torch.no_grad()
def oversegment(
    images: Sequence[CheckedImage], crops: Sequence[Crop], reliefs: Sequence[Tensor]
) -> list[Cells]:
    """One scale, from each working copy's `(h, w)` logits of an outline."""
    boxes, enlarged, least = [crop.box for crop in crops], [], []
    for relief, (rows, columns) in zip(reliefs, boxes, strict=True):
        size = rows.stop - rows.start, columns.stop - columns.start
        least.append(_MIN_AREA * size[0] * size[1] // relief.numel())
        if relief.shape != size:
            relief = interpolate(relief[None, None], size, mode="bilinear")[0, 0]
        enlarged.append(relief)
    if not reliefs[0].is_cpu:
        heights = _heights(concat_flat(enlarged))
        return device.cells(heights, images, boxes, least, _MIN_DEPTH)
    parts = zip(map(_heights, enlarged), images, boxes, least, strict=True)
    return [host.cells(*each, _MIN_DEPTH) for each in parts]


def _heights(relief: Tensor) -> Tensor:
    return relief.nan_to_num(0).clamp_(_PLAIN, _PEAK).sub_(_PLAIN).mul_(_STEPS).short().contiguous()
