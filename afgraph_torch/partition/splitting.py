"""Splitting an area among the markers in it."""

from typing import TypeVar

import numpy as np
from torch import Tensor

Counts = TypeVar("Counts", Tensor, np.ndarray)

_CANDIDATES = 8  # marked pixels that each pixel considers
_AT_ONCE = 1 << 19


def shares_cell(label_counts: Counts, most_in_cell: Counts, marker_total: Counts) -> Counts:
    """Whether a marker with so many pixels in a cell shares it, and has not just strayed there."""
    return (3 * label_counts >= most_in_cell) | (2 * label_counts >= marker_total)


def split_shared_areas(labels: np.ndarray, areas: np.ndarray, markers: np.ndarray) -> None:
    """Relabel, in place, each area that is numbered from 1 by the markers that lie in it."""
    from scipy.ndimage import find_objects

    for number, box in enumerate(find_objects(areas), 1):
        if box is not None and (markers[box][inside := areas[box] == number] > 0).any():
            labels[box][inside] = _split_area(inside, markers[box])


def _split_area(inside: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Give each pixel of an area the value of a marker in it.

    A marker reaches as much further as it lies deep in the area. So two objects that touch part at
    their neck, though one may be larger.

    Args:
        inside: `(H, W)` booleans.
        marks: `(H, W)`, positive at some pixels inside.

    Returns:
        A value for each True of `inside`, row by row.
    """
    from scipy.ndimage import distance_transform_edt, find_objects
    from scipy.spatial import KDTree

    (box,) = find_objects(inside.view(np.uint8))
    inside, marks = inside[box], marks[box]
    marked = inside & (marks > 0)
    depths = distance_transform_edt(np.pad(inside, 1))[1:-1, 1:-1][marked]
    tree, pixels, nearest = KDTree(np.argwhere(marked)), np.argwhere(inside), []
    for start in range(0, len(pixels), _AT_ONCE):
        ranks = range(1, min(_CANDIDATES, tree.n) + 1)
        distances, near = tree.query(pixels[start : start + _AT_ONCE], ranks)
        best = (distances - depths[near]).argmin(1)
        nearest.append(near[np.arange(len(near)), best])
    return np.asarray(marks[marked][np.concatenate(nearest)])
