"""How well each node of a tree matches some labelled objects, without a dense table."""

import numpy as np
from scipy.sparse import csr_array

from ..kernels.jit import kernel
from .region_tree import RegionTree

_MIN_IOU = 0.05  # a lower one may be reported as 0


def best_matches(
    tree: RegionTree, counts: csr_array, areas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's best IoU with an object, and that object's column.

    Args:
        counts: `(C, K)` how many pixels of each cell lie in each object.
        areas: `(2C - 1,)` of the nodes, in the pixels that count.
    """
    by_object = counts.tocsc()
    tables = by_object.indptr.astype(np.int64), by_object.indices.astype(np.int64)
    return _match(tree.parents, *tables, by_object.data.astype(float), areas.astype(float))


@kernel
def _match(
    parents: np.ndarray,
    starts: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    areas: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each object, visit the ancestors of its cells, until they are far too large to match."""
    ious, matches = np.zeros(len(parents)), np.zeros(len(parents), np.int64)
    shared, seen = np.zeros(len(parents)), np.full(len(parents), -1)
    visited = np.empty(len(parents), np.int64)
    for column in range(len(starts) - 1):
        size, n = counts[starts[column] : starts[column + 1]].sum(), 0
        for entry in range(starts[column], starts[column + 1]):
            node = cells[entry]
            while seen[node] != column and _MIN_IOU * areas[node] <= size:
                seen[node], shared[node], visited[n] = column, 0, node
                node, n = parents[node], n + 1
            shared[cells[entry]] = counts[entry]
        for node in np.sort(visited[:n]):  # children come before their parents
            iou = shared[node] / (areas[node] + size - shared[node])
            if iou > ious[node]:
                ious[node], matches[node] = iou, column
            shared[parents[node]] += shared[node]
    return ious, matches
