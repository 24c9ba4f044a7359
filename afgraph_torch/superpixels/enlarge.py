"""Bring cells found on a reduced copy back along the full-size image's edges."""

import numpy as np

from ..kernels.jit import kernel
from ..kernels.regions import connected_pieces
from .merging import ColourRegions

_SPATIAL = 0.002  # squared colour distance that is worth one reduced pixel's squared distance


def enlarge(
    cells: np.ndarray, reduced: np.ndarray, full: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give each full-size pixel the cell of the most similar reduced pixel near it.

    Args:
        cells: `(h, w)`.
        reduced: `(3, h, w)` colours.
        full: `(3, H, W)` colours.
        mask: `(H, W)`, False for masked pixels.

    Returns:
        An `(H, W)` map of connected cells, and for each the reduced cell that it stands for.
    """
    labels = _most_similar(cells, reduced, full)
    if mask is not None:
        labels[~mask] = -1
    pieces, first = connected_pieces(labels[None])
    regions = ColourRegions(pieces, len(first), full)
    regions.absorb_small(labels.size / cells.size)  # pieces finer than the copy could show
    return regions.labels(), labels.ravel()[first[regions.largest_parts()]]


@kernel
def _most_similar(cells: np.ndarray, reduced: np.ndarray, full: np.ndarray) -> np.ndarray:
    (_, height, width), (_, rows, columns) = full.shape, reduced.shape
    labels = np.empty((height, width), np.int32)
    best = np.empty(width, np.float32)
    # Three reduced rows, stretched to full width at three shifts: the inner loop is then linear.
    stretched = np.empty((3, 3, 4, width), np.float32)
    stretched_cells = np.empty((3, 3, width), np.int32)
    across = (np.arange(width) + 0.5) * columns / width
    ready = 0
    for y in range(height):
        down = (y + 0.5) * rows / height
        while ready < min(int(down) + 2, rows):
            for shift in range(3):
                for x in range(width):
                    column = min(max(int(across[x]) + shift - 1, 0), columns - 1)
                    for c in range(3):
                        stretched[ready % 3, shift, c, x] = reduced[c, ready, column]
                    stretched[ready % 3, shift, 3, x] = _SPATIAL * (across[x] - column - 0.5) ** 2
                    stretched_cells[ready % 3, shift, x] = cells[ready, column]
            ready += 1
        best[:] = np.inf
        for row in range(max(int(down) - 1, 0), ready):
            penalty = np.float32(_SPATIAL * (down - row - 0.5) ** 2)
            for shift in range(3):
                near, near_cells = stretched[row % 3, shift], stretched_cells[row % 3, shift]
                _keep_most_similar(labels[y], best, full, y, near, near_cells, penalty)
    return labels


@kernel
def _keep_most_similar(
    labels: np.ndarray,
    best: np.ndarray,
    full: np.ndarray,
    y: int,
    near: np.ndarray,
    near_cells: np.ndarray,
    penalty: np.float32,
) -> None:
    r, g, b = full[0, y], full[1, y], full[2, y]
    for x in range(len(labels)):
        cost = (r[x] - near[0, x]) ** 2 + (g[x] - near[1, x]) ** 2 + (b[x] - near[2, x]) ** 2
        cost += near[3, x] + penalty
        labels[x] = near_cells[x] if cost < best[x] else labels[x]
        best[x] = min(cost, best[x])
