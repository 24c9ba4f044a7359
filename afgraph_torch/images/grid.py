"""The pixels of several images end to end, so that no step depends on their sizes."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..engine.threads import lazy
from ..engine.transfers import upload
from .canvas import Size

Side = Literal["left", "right", "up", "down"]


class Grid:
    """P pixels, row by row and image by image. Each table is `(P,)` int64.

    A pixel at its image's edge is its own neighbour on that side.
    """

    def __init__(self, sizes: Sequence[Size], device: torch.device) -> None:
        self.sizes, self.device = list(sizes), device
        self.areas = [height * width for height, width in sizes]
        self.starts = np.cumsum(self.areas) - self.areas
        self.uniform = len(set(sizes)) == 1

    @lazy
    def own(self) -> Tensor:
        return torch.arange(sum(self.areas), device=self.device)

    @property
    def pattern(self) -> "Grid":
        """The grid whose tables repeat through this one: one image's, if all are of a size."""
        return Grid(self.sizes[:1], self.device) if self.uniform else self

    @lazy
    def image(self) -> Tensor:
        return torch.repeat_interleave(upload(self.areas, self.device), output_size=len(self.own))

    def each(self, values: Sequence[int] | np.ndarray) -> Tensor:
        """Each image's value, at all its pixels."""
        if len(set(values)) == 1:
            return self.own.new_full((), int(values[0])).expand_as(self.own)
        return upload(values, self.device).index_select(0, self.image)

    @lazy
    def local(self) -> Tensor:
        """The flat place within the pixel's own image."""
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

    def shifted(self, values: Tensor, side: Side) -> Tensor:
        """`(P, ...)`: the value of each pixel's neighbour. Images of one size need no table."""
        if not self.uniform:
            return values.index_select(0, getattr(self, side))
        stack = values.unflatten(0, (-1, *self.sizes[0]))
        axis = 1 if side in ("up", "down") else 2
        rest = stack.shape[axis] - 1
        spans = ((0, 1), (0, rest)) if side in ("up", "left") else ((1, rest), (rest, 1))
        return torch.cat([stack.narrow(axis, *span) for span in spans], axis).view_as(values)

    def crossings(self, labels: Tensor, masked: bool = True) -> tuple[Tensor, Tensor]:
        """Find the neighbouring pixels that have different labels. It waits for the device once.

        Args:
            masked: whether some labels may be negative. Such pixels have no neighbours.

        Returns:
            The `(2, n)` pixels, in the order of the first; and whether the second is below it.
        """
        here, differs = labels.int(), []
        for there in (self.shifted(here, "right"), self.shifted(here, "down")):
            differs.append((here != there) & ((here | there) >= 0) if masked else here != there)
        first, below = torch.stack(differs, 1).nonzero().unbind(1)
        pixels = first.repeat(2, 1)
        pixels[1] += self.at(first, [width for _, width in self.sizes]).where(below == 1, 1)
        return pixels, below

    def image_at(self, pixels: Tensor) -> Tensor:
        """`image[pixels]`."""
        return pixels // self.areas[0] if self.uniform else self.image.index_select(0, pixels)

    def at(self, pixels: Tensor, values: Sequence[int] | np.ndarray) -> Tensor:
        """`each(values)[pixels]`."""
        if len(set(values)) == 1:
            return pixels.new_full((), int(values[0])).expand_as(pixels)
        return upload(values, self.device).index_select(0, self.image_at(pixels))

    def local_at(self, pixels: Tensor) -> Tensor:
        """`local[pixels]`."""
        return pixels % self.areas[0] if self.uniform else self.local.index_select(0, pixels)

    def split(self, values: Tensor) -> list[Tensor]:
        """`(..., P)` as a view of `(..., H, W)` for each image."""
        parts = values.split(self.areas, -1)
        return [part.unflatten(-1, size) for part, size in zip(parts, self.sizes, strict=True)]
