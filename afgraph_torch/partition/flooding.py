"""Markers by a seeded watershed of the cells' graph (Cousty et al. 2009).

It needs no eigenvectors and no table of cells by markers, so it serves any number of either.
"""

import numpy as np

from ..images.holes import fill_masked
from ..kernels.jit import kernel
from ..kernels.regions import root, singletons
from .splitting import shares_cell, split_shared_areas


def flood_markers(pixels: np.ndarray, markers: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Give each cell to the marker that it reaches over the weakest borders.

    Args:
        pixels: `(H, W)` cells, with -1 where masked.
        markers: `(H, W)`, positive at a marked pixel.
        pairs: `(E, 2)` touching cells, from the weakest border to the strongest.

    Returns:
        `(H, W)` marker values, with -1 where masked.
    """
    marked, n_cells = markers > 0, int(pixels.max()) + 1
    values, ranks = np.unique(markers[marked], return_inverse=True)
    keys = pixels[marked].astype(np.int64) * len(values) + ranks
    keys, rows, label_counts = np.unique(keys, return_inverse=True, return_counts=True)
    cells, ranks = np.divmod(keys, len(values))
    most = np.zeros(n_cells, label_counts.dtype)
    np.maximum.at(most, cells, label_counts)
    claims = shares_cell(label_counts, most[cells], np.bincount(ranks, label_counts)[ranks])

    table = np.full(n_cells + 1, -1, np.int64)
    table[cells[claims]] = values[ranks[claims]]
    sources = np.append(_nearest_seeds(pairs, most > 0), -1)
    labels = table[sources][pixels]

    is_shared = np.append(np.bincount(cells[claims], minlength=n_cells) > 1, False)
    if is_shared.any():
        claiming = np.zeros_like(markers)
        claiming[marked] = markers[marked] * claims[rows]
        split_shared_areas(labels, np.where(is_shared[sources], sources + 1, 0)[pixels], claiming)
    if ((labels < 0) & (pixels >= 0)).any():  # an island of the mask that has no marker
        labels = np.where(pixels >= 0, fill_masked(labels), -1)
    return labels


@kernel
def _nearest_seeds(pairs: np.ndarray, is_seed: np.ndarray) -> np.ndarray:
    """Kruskal's algorithm, which never joins two seeds. Each cell's seed, or -1."""
    parent = singletons(len(is_seed))
    for e in range(len(pairs)):
        a, b = root(parent, np.uint32(pairs[e, 0])), root(parent, np.uint32(pairs[e, 1]))
        if not is_seed[b]:
            parent[b] = a
        elif not is_seed[a]:
            parent[a] = b
    seeds = np.empty(len(is_seed), np.int64)
    for cell in range(len(is_seed)):
        top = root(parent, np.uint32(cell))
        seeds[cell] = np.int64(top) if is_seed[top] else -1
    return seeds
