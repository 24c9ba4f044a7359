"""From the cells' clusters to label maps."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels.jit import kernel
from ..linalg.forests import scatter_extremes
from ..superpixels.batch import CellBatch


def by_falling_area(labels: Tensor, areas: Tensor, count: int) -> Tensor:
    """Renumber `(B, C)` labels below `count`: the largest first, ties by first pixel."""
    n_cells = labels.shape[1]
    totals = labels.new_zeros(len(labels), count).scatter_add_(1, labels, areas)
    earliness = torch.arange(n_cells, 0, -1, device=labels.device) * (areas > 0)
    first = scatter_extremes(torch.zeros_like(totals), labels, earliness, "amax", dim=1)
    order = (totals * (n_cells + 1) + first).argsort(dim=1, descending=True, stable=True)
    return order.argsort(1).gather(1, labels)


def paint_on_host(table: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Look up the label of each of `(H, W)` cells: as uint8 if that holds them, or else int32."""
    labels = np.empty(cells.shape, np.uint8 if _fits_in_bytes(table, cells) else np.int32)
    _look_up(table, cells.reshape(-1), labels.reshape(-1))
    return labels


@kernel
def _fits_in_bytes(table: np.ndarray, cells: np.ndarray) -> bool:
    flat, signs = cells.ravel(), 0
    for i in range(len(flat)):
        signs |= flat[i]
    return bool(signs >= 0 and table.max() < 256)


@kernel
def _look_up(table: np.ndarray, indices: np.ndarray, out: np.ndarray) -> None:
    """An index of -1 gives -1."""
    values = np.full(len(table) + 1, -1, np.int32)
    for i in range(len(table)):
        values[i + 1] = table[i]
    for i in range(len(indices)):
        out[i] = values[np.uint32(indices[i] + 1)]


def paint(values: Tensor, cells: CellBatch, fill: float) -> Sequence[Tensor]:
    """`(B, ..., C)` values to one `(..., H, W)` map an image; masked pixels get `fill`."""
    tables = pad(values, (1, 0), value=fill)
    maps = []
    for table, pixels, image in zip(tables, cells.pixels, cells.images, strict=True):
        index = pixels.flatten()
        table, index = (table, index + 1) if image.masked else (table[..., 1:], index)
        flat = (
            table.index_select(0, index)
            if table.ndim == 1
            else table.gather(1, index.long().expand(len(table), -1))
        )
        maps.append(flat.unflatten(-1, pixels.shape))
    return maps
