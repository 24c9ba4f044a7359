"""What both back ends need to go to the working size and back, and to fill a mask's holes."""

import numpy as np
import torch
from torch import Tensor

from ...images.grid import Grid
from ...linalg.forests import gather
from ...linalg.grouping import nearest_positions, outer_sums

_SPATIAL = 130  # squared 8-bit colour distance that is worth one reduced pixel's squared distance
_FAR = 2**40


def enlarging_axis(size: int, reduced: int) -> np.ndarray:
    """`(4, size)`: each place's reduced place, then how far it is from the three around that."""
    nearest = nearest_positions(size, reduced)
    around = (nearest + np.array([[-1], [0], [1]])).clip(0, reduced - 1)
    distances = (np.arange(size) + 0.5) * reduced / size - (around + 0.5)
    return np.vstack([nearest, np.rint(_SPATIAL * distances**2)]).astype(np.int32)


def fill_holes(levels: Tensor, kept: Tensor, grid: Grid) -> Tensor:
    """Give each masked pixel of `(3, P)` the nearest kept colour in its row or its column.

    The superpixels can then be found as if there were no mask, and be cut to it afterwards.
    """
    axes = [
        (start + np.arange(width), np.arange(height) * width)
        for start, (height, width) in zip(grid.starts, grid.sizes, strict=True)
    ]
    by_columns, height = outer_sums(axes, grid.device), grid.each([h for h, _ in grid.sizes])
    beside, sideways = _nearest_in_line(kept, grid.own, grid.column, grid.width)
    places, upright = _nearest_in_line(
        gather(kept, by_columns), grid.own, grid.local % height, height
    )
    above, upright = (
        torch.empty_like(each).scatter_(0, by_columns, each)
        for each in (gather(by_columns, places), upright)
    )
    filled = levels.index_select(1, beside.where(sideways <= upright, above))
    return filled * (torch.minimum(sideways, upright) < _FAR)


def _nearest_in_line(
    kept: Tensor, own: Tensor, along: Tensor, length: Tensor
) -> tuple[Tensor, Tensor]:
    """Find the nearest kept place, and its distance or `_FAR`, in lines that lie end to end."""
    places, rank = kept.nonzero()[:, 0], kept.cumsum(0)
    before, after = gather(places, torch.stack([rank - 1, rank]).clamp_(0, len(places) - 1))
    back, ahead = own - before, after - own
    back = back.where((back >= 0) & (back <= along), _FAR)
    ahead = ahead.where((ahead >= 0) & (ahead < length - along), _FAR)
    return before.where(back <= ahead, after), torch.minimum(back, ahead)
