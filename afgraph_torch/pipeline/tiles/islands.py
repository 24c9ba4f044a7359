"""A mask's small islands in a stitched image, whose map of cells may not fit in memory."""

import math

import numpy as np
import torch

from ...images import tiles as layout
from ...images.holes import nearest_kept
from ...partition.agglomeration import apply_merges
from ...partition.cell_statistics import CellStatistics
from ...superpixels.islands import IslandRule
from .stitching import Mosaic

_SEARCH_MARGINS = (64, 1024)  # pixels around a tile in which the nearest cell is looked for


def join_small_islands(
    mosaic: Mosaic, statistics: CellStatistics, is_small_island: IslandRule
) -> CellStatistics:
    """Join each of their cells to the nearest cell of a larger island, in `mosaic` too."""
    islands, count = apply_merges(statistics.pairs, len(statistics.areas))
    areas = torch.from_numpy(np.bincount(islands, statistics.areas, count))
    frame = torch.tensor(math.prod(mosaic.size))
    is_small = is_small_island(areas, areas.max(), frame).numpy()[islands]
    if not is_small.any():
        return statistics
    groups = (np.cumsum(~is_small) - 1).astype(np.int32)
    groups[is_small] = groups[_nearest_large_cells(mosaic, is_small)]
    mosaic.relabel(groups)
    return statistics.joined(groups, int((~is_small).sum()))


def _nearest_large_cells(mosaic: Mosaic, is_small: np.ndarray) -> np.ndarray:
    """Find each small cell's nearest large one, by the distance from its first pixel."""
    from scipy.spatial import KDTree

    corners = np.column_stack(np.divmod(mosaic.first_pixels, mosaic.size[1]))
    large, small = np.flatnonzero(~is_small), corners[is_small]
    # This guess stands only for a cell with no other pixel within the largest margin.
    nearest = large[KDTree(corners[large]).query(small)[1]]
    large_cells = mosaic.labels(np.where(is_small, -1, np.arange(len(is_small))))
    tiles, tile_numbers = np.unique(small // layout.CORE, axis=0, return_inverse=True)
    for number, tile in enumerate(tiles * layout.CORE):
        pending = np.flatnonzero(tile_numbers.ravel() == number)
        for margin in _SEARCH_MARGINS:
            first = (tile - margin).clip(0)
            stop = np.minimum(tile + layout.CORE + margin, mosaic.size)
            labels = large_cells(np.s_[first[0] : stop[0], first[1] : stop[1]])
            if not len(pending) or labels is None or labels.max() < 0:
                continue
            y, x = (small[pending] - first).T
            found_y, found_x = (each[y, x] for each in nearest_kept(labels < 0))
            nearest[pending] = labels[found_y, found_x]
            pending = pending[np.hypot(found_y - y, found_x - x) > margin]
    return np.asarray(nearest)
