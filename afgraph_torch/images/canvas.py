"""Images of different sizes in one batch, so that a GPU's calls do not grow with the sizes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..engine.threads import lazy
from ..engine.transfers import upload
from ..linalg.grouping import concat_flat

Size = tuple[int, int]

_MAX_WASTE = 2.0  # padding, over the images' own pixels
_FREE_PIXELS = 1_000_000  # padding that costs a GPU less than another round of calls


def share_canvases(sizes: Sequence[Size], may_pad: bool) -> list[list[int]]:
    """List the indices of the images of one size, or of sizes that are worth padding to one.

    Portrait and landscape images share a canvas only if they are small.
    """
    is_portrait = [height > width for height, width in sizes]
    apart = _padding(np.array(sizes)) > _FREE_PIXELS / 4 if sizes else False
    groups: list[list[int]] = []
    for index in sorted(range(len(sizes)), key=lambda n: (apart and is_portrait[n], sizes[n])):
        if groups and sizes[index] == sizes[groups[-1][0]]:
            joins = True
        elif not (groups and may_pad) or (
            apart and is_portrait[index] > is_portrait[groups[-1][0]]
        ):
            joins = False
        else:
            trial = np.array([sizes[each] for each in (*groups[-1], index)])
            joins = _padding(trial) <= _MAX_WASTE * trial.prod(1).sum() + _FREE_PIXELS
        if joins:
            groups[-1].append(index)
        else:
            groups.append([index])
    return groups


def _padding(sizes: np.ndarray) -> int:
    return int(len(sizes) * sizes.max(0).prod() - sizes.prod(1).sum())


class Canvas:
    """B images, each in the top left corner of a `(B, C, h, w)` batch of the largest size.

    The methods make a filter see at an image's own edge what it would see at the batch's.
    Where all sizes are one, they cost nothing.
    """

    def __init__(self, sizes: Sequence[Size], device: torch.device) -> None:
        self.sizes, self.device = list(sizes), device
        self.size: Size = max(size[0] for size in sizes), max(size[1] for size in sizes)
        self.uniform = len(set(sizes)) == 1

    @lazy
    def halved(self) -> "Canvas":
        """The canvas after a stride of two."""
        return Canvas([(-(-h // 2), -(-w // 2)) for h, w in self.sizes], self.device)

    def lay(self, images: Sequence[Tensor]) -> Tensor:
        """`(C, h, w)` images to one batch, with their edges repeated to fill it."""
        if self.uniform:
            return torch.stack(list(images))
        heights, widths = np.array(self.sizes).T
        first = np.cumsum(heights * widths) - heights * widths
        places = self._places(first[:, None] + self._rows * widths[:, None], self._columns)
        laid = concat_flat(images).index_select(1, places.flatten())
        return laid.view(len(laid), len(images), *self.size).transpose(0, 1)

    def clear(self, maps: Tensor) -> Tensor:
        """Zeros outside each image, as a convolution pads."""
        return maps if self.uniform else maps * self.inside

    def extend(self, maps: Tensor) -> Tensor:
        """Each image's edge, repeated outside it."""
        return maps if self.uniform else _take(maps, self._nearest)

    def mirror(self, maps: Tensor) -> Tensor:
        """Each image left to right, in its own place."""
        return maps.flip(-1) if self.uniform else _take(maps, self._mirrored)

    @lazy
    def inside(self) -> Tensor:
        """`(B, 1, h, w)`: True on the images."""
        own = torch.arange(self.size[0] * self.size[1], device=self.device)
        return (self._nearest == own).view(-1, 1, *self.size)

    @lazy
    def _nearest(self) -> Tensor:
        return self._places(self._rows * self.size[1], self._columns)

    @lazy
    def _mirrored(self) -> Tensor:
        return self._places(self._rows * self.size[1], self._columns[:, -1:] - self._columns)

    @property
    def _rows(self) -> np.ndarray:
        """`(B, h)`: the image's nearest row to each row of the canvas."""
        return np.minimum(np.arange(self.size[0]), np.array(self.sizes)[:, :1] - 1)

    @property
    def _columns(self) -> np.ndarray:
        return np.minimum(np.arange(self.size[1]), np.array(self.sizes)[:, 1:] - 1)

    def _places(self, rows: np.ndarray, columns: np.ndarray) -> Tensor:
        y, x = upload(np.hstack([rows, columns]), self.device).split(self.size, 1)
        return (y[:, :, None] + x[:, None]).flatten(1)


def _take(maps: Tensor, places: Tensor) -> Tensor:
    index = places[:, None].expand(-1, maps.shape[1], -1)
    return maps.flatten(2).gather(2, index).view(maps.shape)
