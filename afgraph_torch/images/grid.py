"""The pixels of several pictures end to end, so that no step depends on their sizes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..engine.threads import lazy
from ..engine.transfers import upload
from .canvas import Size


class Grid:
    """P pixels, row by row and picture by picture. Each table is `(P,)` int64.

    A pixel at its picture's edge is its own neighbour on that side.
    """

    def __init__(self, sizes: Sequence[Size], device: torch.device) -> None:
        self.sizes, self.device = list(sizes), device
        self.areas = [height * width for height, width in sizes]
        self.starts = np.cumsum(self.areas) - self.areas
        self.own = torch.arange(sum(self.areas), device=device)

    @lazy
    def picture(self) -> Tensor:
        return torch.repeat_interleave(upload(self.areas, self.device), output_size=len(self.own))

    def each(self, values: Sequence[int] | np.ndarray) -> Tensor:
        """Each picture's value, at all its pixels."""
        if len(set(values)) == 1:
            return self.own.new_full((), int(values[0])).expand_as(self.own)
        return upload(values, self.device).index_select(0, self.picture)

    @lazy
    def local(self) -> Tensor:
        """The flat place within the pixel's own picture."""
        return self.own - self.each(self.starts)

    @lazy
    def width(self) -> Tensor:
        return self.each([width for _, width in self.sizes])

    @lazy
    def column(self) -> Tensor:
        return self.local % self.width

    @lazy
    def left(self) -> Tensor:
        return self.own - self.column.sign()

    @lazy
    def right(self) -> Tensor:
        return self.own + (self.column + 1 < self.width)

    @lazy
    def up(self) -> Tensor:
        return (self.own - self.width).where(self.local >= self.width, self.own)

    @lazy
    def down(self) -> Tensor:
        return (self.own + self.width).where(
            self.local + self.width < self.each(self.areas), self.own
        )

    @lazy
    def _forward(self) -> Tensor:
        return torch.stack([self.right, self.down], 1).flatten()

    def crossings(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """Where neighbours have different labels, neither negative. One wait.

        Returns:
            The `(2, n)` pixels, in the order of the first; and whether the second is below it.
        """
        neighbours, here = self._forward, labels.int()[:, None]
        there = here.index_select(0, neighbours).view(-1, 2)
        places = ((here != there) & (here >= 0) & (there >= 0)).flatten().nonzero()[:, 0]
        return torch.stack([places >> 1, neighbours.index_select(0, places)]), places & 1

    def split(self, values: Tensor) -> list[Tensor]:
        """`(..., P)` as a view of `(..., H, W)` for each picture."""
        parts = values.split(self.areas, -1)
        return [part.unflatten(-1, size) for part, size in zip(parts, self.sizes, strict=True)]
