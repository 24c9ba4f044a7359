"""Running a local part of a network in bands of rows, on a CPU.

A large image's maps fit no cache, and the system must clear fresh pages for each of them. A band's
maps stay in the cache, and the allocator reuses their memory. The result is the same.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..engine.memory import large_empty
from ..images.canvas import Canvas

_BAND_BYTES = 6_000_000  # of the widest map that the function makes
_MIN_ROWS_TO_A_HALO = 8
_MIN_BANDS = 3  # a smaller map gains nothing


def in_bands(
    function: Callable[..., Tensor | Sequence[Tensor]],
    inputs: Sequence[Tensor],
    canvas: Canvas,
    *,
    halo: int,
    widest: int,
    strides: Sequence[int] = (1,),
    output_strides: Sequence[int] = (1,),
) -> list[Tensor]:
    """`function(*inputs)`, whose results at a row depend only on the inputs near that row.

    Args:
        inputs: `(B, C, h, w)` maps of one image. The first has the stride 1, in whose rows and
            columns the other arguments count.
        canvas: that they lie on. The function's own use of it must do nothing if it is uniform.
        halo: how far the function looks. It must be a multiple of every stride.
        widest: the channels of its largest map, if that had the stride 1.
    """
    count, _, height, width = inputs[0].shape
    rows = _BAND_BYTES // (inputs[0].element_size() * count * widest * width)
    rows = max(rows // halo, _MIN_ROWS_TO_A_HALO) * halo
    # A GPU prefers whole maps, and autograd would keep every band in any case.
    is_possible = inputs[0].is_cpu and canvas.uniform and not torch.is_grad_enabled()
    if height < _MIN_BANDS * rows or not is_possible:
        return _listed(function(*inputs))
    results: list[Tensor] = []
    for top in range(0, height, rows):
        first, stop = max(top - halo, 0), top + rows + halo
        band = (x[:, :, first // n : stop // n] for x, n in zip(inputs, strides, strict=True))
        parts = _listed(function(*band))
        results = results or [
            _like(x, -(-height // n)) for x, n in zip(parts, output_strides, strict=True)
        ]
        for result, part, n in zip(results, parts, output_strides, strict=True):
            own = result[:, :, top // n : (top + rows) // n]
            own.copy_(part[:, :, (top - first) // n :][:, :, : own.shape[2]])
    return results


def _listed(results: Tensor | Sequence[Tensor]) -> list[Tensor]:
    return [results] if isinstance(results, Tensor) else list(results)


def _like(band: Tensor, height: int) -> Tensor:
    count, channels, _, width = band.shape
    if band.stride(1) == 1:
        return large_empty((count, height, width, channels), band).permute(0, 3, 1, 2)
    return large_empty((count, channels, height, width), band)
