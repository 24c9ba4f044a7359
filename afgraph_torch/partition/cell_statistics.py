"""One image's cells and borders as small tables on the host."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..engine.transfers import download
from ..kernels.regions import distinct_pairs
from ..superpixels.batch import CellBatch


class CellStatistics(NamedTuple):
    """C cells and E borders.

    Attributes:
        areas: `(C,)`.
        means: `(C, D)` Lab, boundary probability and appearance, in half precision.
        pairs: `(E, 2)` touching cells.
        lengths: `(E,)`.
        cues: `(E, F)` means along the borders, in half precision.
    """

    areas: np.ndarray
    means: np.ndarray
    pairs: np.ndarray
    lengths: np.ndarray
    cues: np.ndarray

    def joined(self, groups: np.ndarray, count: int) -> "CellStatistics":
        """The tables of the `count` groups that `(C,)` `groups` puts the cells in."""
        pairs, rows = distinct_pairs(self.pairs, groups, count)
        areas, means = _weighted_means(groups, self.areas, self.means, count)
        lengths, cues = _weighted_means(rows, self.lengths, self.cues, len(pairs))
        return CellStatistics(areas, means, pairs, lengths, cues)


def statistics_on_host(features: Tensor, cues: Tensor, cells: CellBatch) -> list[CellStatistics]:
    """Bring `(B, C, D)` and `(E, F)` means to the host without their padding, in one wait."""
    areas, means, *by_border = download(
        cells.unpadded(cells.areas).to(cells.images[0].areas.dtype),
        cells.unpadded(features).half(),
        cells.borders[:, :2].contiguous(),
        cells.borders[:, 2],
        cues.half(),
    )
    tables = *map(cells.split_cells, (areas, means)), *map(cells.split_borders, by_border)
    return list(map(CellStatistics, *tables))


def _weighted_means(
    groups: np.ndarray, weights: np.ndarray, values: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's weight and weighted means, a column at a time. Group -1 is dropped."""
    groups, means = groups + 1, np.empty((count, values.shape[1]), values.dtype)
    totals = np.bincount(groups, weights, count + 1)[1:]
    for column, own in enumerate(values.T):
        sums = np.bincount(groups, own * weights.astype(float), count + 1)
        means[:, column] = sums[1:] / totals.clip(1)
    return totals, means
