"""A device's work on pixels: colour, blur, and going to and from the working size."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...engine.transfers import move_all
from ...images.grid import Grid
from ...linalg.forests import gather
from ...linalg.grouping import outer_sums
from . import fixed_lab
from .resizing import enlarging_axis


def lab_rows(levels: Tensor) -> Tensor:
    """`(3, P)` int32 levels to `(P, 3)` int16 Lab."""
    tables = fixed_lab.LINEAR, fixed_lab.MATRIX, fixed_lab.RESPONSE, fixed_lab.GAINS
    linear, matrix, response, gains = move_all(list(map(torch.from_numpy, tables)), levels.device)
    linear, response = linear.short(), response.short()  # half as much to fetch
    r, g, b = gather(linear, levels)
    shares = (matrix[:, :1] * r).addcmul_(matrix[:, 1:2], g).addcmul_(matrix[:, 2:], b)
    x, y, z = gather(response, shares >> fixed_lab.MATRIX_BITS)
    return ((torch.stack([y, x - y, y - z], 1) * gains) >> fixed_lab.RESPONSE_BITS).short()


def blur(colours: Tensor, grid: Grid, side: int, middle: int) -> Tensor:
    """`(P, 3)` by three taps each way, with the edges repeated."""
    # A tensor of one place widens the product as it is made, which spares a pass.
    weights = colours.new_full((1,), middle, dtype=torch.int32)
    rows = (colours * weights).add_(
        grid.shifted(colours, "up").add_(grid.shifted(colours, "down")), alpha=side
    )
    total = torch.add(rows.new_full((1,), 128), rows, alpha=middle)
    total.add_(grid.shifted(rows, "left").add_(grid.shifted(rows, "right")), alpha=side)
    return torch.bitwise_right_shift(total, 8, out=torch.empty_like(colours))


class Reduction:
    """The pixel of its working copy that each full-size pixel falls in."""

    def __init__(self, full: Grid, working: Grid) -> None:
        self._full, self._working = full, working
        pairs = zip(full.sizes, working.sizes, strict=True)
        self._axes = [tuple(map(enlarging_axis, *pair)) for pair in pairs]
        rows = (
            (start + down[0].astype(np.int64) * width, across[0])
            for (down, across), start, (_, width) in zip(
                self._axes, working.starts, working.sizes, strict=True
            )
        )
        self.blocks = outer_sums(list(rows), full.device)

    def sums(self, values: Tensor) -> Tensor:
        """`(C, P)` to `(C, p)`."""
        totals = self.blocks.new_zeros(len(values), len(self._working.own))
        return totals.scatter_add_(1, self.blocks.expand_as(values), values.long())

    def most_similar(self, reduced: Tensor, full: Tensor) -> Tensor:
        """`(P,)`: of the nine reduced pixels around each, the nearest in `(3, n)` 8-bit colour."""
        grid = self._working
        down, across = self._distances()
        best = nearest = None
        for rise, row in enumerate((grid.up, grid.own, grid.down)):
            for shift, column in enumerate((grid.left, grid.own, grid.right)):
                places = gather(gather(row, column), self.blocks)
                cost = reduced.index_select(1, places).sub_(full).square_().sum(0, dtype=full.dtype)
                cost += down[rise] + across[shift]
                if best is None or nearest is None:
                    best, nearest = cost, places
                else:
                    best, nearest = torch.minimum(cost, best), places.where(cost < best, nearest)
        assert nearest is not None
        return nearest

    def _distances(self) -> Sequence[Tensor]:
        """Two `(3, P)` tables: from each pixel to the reduced rows, and columns, around it."""
        full, tables = self._full, []
        for side, along in enumerate((full.local // full.width, full.column)):
            parts = [axes[side][1:] for axes in self._axes]
            first = np.cumsum([0] + [part.shape[1] for part in parts[:-1]])
            (table,) = move_all([torch.from_numpy(np.hstack(parts))], full.device)
            tables.append(table.index_select(1, along + full.each(first)))
        return tables
