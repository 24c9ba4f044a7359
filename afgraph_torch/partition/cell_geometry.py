"""Each cell's moments and box, from which those of any union of cells follow."""

from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.transfers import download
from ..io.label_format import LabelWindow
from ..kernels.jit import kernel
from ..linalg.forests import scatter_extremes
from ..superpixels.batch import CellBatch

# The columns of the moments: sums over pixels, and the pixel edges on the frame or on a mask.
PIXELS, Y, X, YY, YX, XX, EXPOSED = range(7)

_WINDOW = 1024  # pixels along a side
_FAR = 2**31 - 1


class CellGeometry(NamedTuple):
    """Exact integers, for C cells.

    Attributes:
        moments: `(C, 7)`.
        extents: `(C, 4)` the least x and y, and the least -(x + 1) and -(y + 1). So a union's are
            the minima of its parts'.
    """

    moments: np.ndarray
    extents: np.ndarray


class CellMap(NamedTuple):
    """An image's map of cells, by windows."""

    window: LabelWindow
    size: tuple[int, int]


def boxes_of(extents: np.ndarray) -> np.ndarray:
    """Left, top, right and bottom. The last two are one past the last pixel."""
    return np.asarray(extents * (1, 1, -1, -1))


def geometry_of(cells: CellBatch, cell_map: CellMap | None = None) -> list[CellGeometry]:
    """Measure the cells of each image.

    `cell_map` gives the pixels of a lone image that is not in memory.
    """
    if cell_map is not None:
        return [_on_host(*cell_map, cells.n_cells[0])]
    if cells.device.type == "cpu":
        windows = (pixels.numpy().__getitem__ for pixels in cells.pixels)
        return list(map(_on_host, windows, cells.shapes, cells.n_cells))
    tables = download(*map(_on_device, cells.pixels, cells.n_cells))
    return [CellGeometry(*np.split(table, [EXPOSED + 1], 1)) for table in tables]


def _on_device(pixels: Tensor, count: int) -> Tensor:
    outside = pad((pixels < 0).byte(), (1, 1, 1, 1), value=1)
    exposed = outside[:-2, 1:-1] + outside[2:, 1:-1] + outside[1:-1, :-2] + outside[1:-1, 2:]
    axes = (torch.arange(side, device=pixels.device) for side in pixels.shape)
    y, x = torch.meshgrid(*axes, indexing="ij")
    owners, table = (pixels.flatten() + 1).long(), y.new_zeros(EXPOSED + 5, count + 1)
    summed = torch.ones_like(y), y, x, y * y, y * x, x * x, exposed.long()
    for row, values in zip(table, summed, strict=False):
        row.scatter_add_(0, owners, values.flatten())
    for row, values in zip(table[EXPOSED + 1 :], (x, y, -1 - x, -1 - y), strict=True):
        row.copy_(scatter_extremes(torch.full_like(row, _FAR), owners, values.flatten(), "amin"))
    return table[:, 1:].T


def _on_host(window: LabelWindow, size: tuple[int, int], count: int) -> CellGeometry:
    geometry = CellGeometry(np.zeros((count, EXPOSED + 1), np.int64), np.full((count, 4), _FAR))
    for top, left in product(*(range(0, side, _WINDOW) for side in size)):
        # Each window has a margin of one pixel, in which the frame counts as masked.
        bottom, right = min(top + _WINDOW, size[0]), min(left + _WINDOW, size[1])
        rows = slice(max(top - 1, 0), min(bottom + 1, size[0]))
        columns = slice(max(left - 1, 0), min(right + 1, size[1]))
        if (labels := window((rows, columns))) is not None:
            frame = np.array([[top == 0, bottom == size[0]], [left == 0, right == size[1]]], int)
            _accumulate(top, left, np.pad(labels, frame, constant_values=-1), *geometry)
    return geometry


@kernel
def _accumulate(
    top: int, left: int, labels: np.ndarray, moments: np.ndarray, extents: np.ndarray
) -> None:
    """Add up moments and extents by runs along the rows, whose sums have closed forms."""
    for i in range(1, labels.shape[0] - 1):
        y, j = top + i - 1, 1
        while j < labels.shape[1] - 1:
            cell, start, exposed = labels[i, j], j, int(labels[i, j - 1] < 0)
            while j < labels.shape[1] - 1 and labels[i, j] == cell:
                exposed += (labels[i - 1, j] < 0) + (labels[i + 1, j] < 0)
                j += 1
            if cell < 0:
                continue
            x, n, own, ends = left + start - 1, j - start, moments[cell], extents[cell]
            sum_x = n * x + n * (n - 1) // 2
            own[PIXELS] += n
            own[Y] += n * y
            own[X] += sum_x
            own[YY] += n * y * y
            own[YX] += y * sum_x
            own[XX] += n * x * (x + n - 1) + (n - 1) * n * (2 * n - 1) // 6
            own[EXPOSED] += exposed + (labels[i, j] < 0)
            ends[0], ends[1] = min(ends[0], x), min(ends[1], y)
            ends[2], ends[3] = min(ends[2], -x - n), min(ends[3], -y - 1)
