"""Sharing an area out among the markers in it."""

import numpy as np

_CANDIDATES = 8  # marked pixels that each pixel considers
_AT_ONCE = 1 << 19


def split_area(inside: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Give each pixel of an area the value of a marker in it.

    A marker reaches as much further as it lies deep in the area. So two things that touch part at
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
