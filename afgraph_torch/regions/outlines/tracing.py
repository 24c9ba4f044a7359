"""Label maps as polygons that fit together. Importing this module imports rasterio and shapely."""

from typing import Any

import numpy as np
import shapely
from rasterio.features import shapes

_LONGEST = 128  # pixels between two vertices, so that a straight side may bend with the map


def polygons_of(
    source: Any, simplify: float, has_background: bool = False, ignored: int = -1
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """List each label that occurs, its area, and its shapely geometry in pixels.

    Args:
        source: `(H, W)` int32 labels, or a rasterio band without a transform. -1 is no segment.
        has_background: whether the outlines towards no segment may be simplified too.
        ignored: a further label that is no segment.
    """
    values, pieces = [], []
    for geometry, value in shapes(source):
        if value >= 0 and value != ignored:
            outer, *holes = map(np.array, geometry["coordinates"])
            values.append(int(value))
            pieces.append(shapely.Polygon(outer, holes))
    if not pieces:
        return [], np.zeros(0), np.zeros(0, object)
    # A ring that touches itself at a corner is to be a ring and a hole.
    polygons = np.array(pieces)
    broken = ~shapely.is_valid(polygons)
    polygons[broken] = shapely.make_valid(polygons[broken], method="structure")
    polygons, places = shapely.get_parts(polygons, return_index=True)
    labels, owners = np.unique(np.array(values)[places], return_inverse=True)
    areas, polygons = np.bincount(owners, shapely.area(polygons)), _with_junctions(polygons)
    if simplify:
        polygons = shapely.coverage_simplify(polygons, simplify, simplify_boundary=has_background)
    order = owners.argsort(kind="stable")
    whole = shapely.multipolygons(polygons[order], indices=owners[order])
    lone = shapely.get_num_geometries(whole) == 1
    return labels.tolist(), areas, np.where(lone, shapely.get_geometry(whole, 0), whole)


def _with_junctions(polygons: np.ndarray) -> np.ndarray:
    """Give neighbours the same vertices along the sides that they share.

    Where three segments meet, one's side runs straight past the others' corner. It would part from
    theirs when thinned or projected.
    """
    kind, points, (rings, *outer) = shapely.to_ragged_array(polygons)
    points, last = np.rint(points).astype(np.int64), np.zeros(len(points), bool)
    last[rings[1:] - 1] = True
    steps = np.diff(points, axis=0, append=points[-1:]) * ~last[:, None]
    lengths, corners = np.abs(steps).sum(1) + last, np.unique(_keys(points))
    found, counts = [], []
    for sides in np.array_split(np.arange(len(points)), int(lengths.sum()) // 2**22 + 1):
        own = sides.repeat(lengths[sides])
        along = np.arange(len(own)) - (lengths[sides].cumsum() - lengths[sides]).repeat(
            lengths[sides]
        )
        heading = np.sign(steps[own])
        dense = points[own] + heading * along[:, None]
        keys = _keys(dense)
        is_corner = corners[corners.searchsorted(keys).clip(max=len(corners) - 1)] == keys
        kept = is_corner | ((dense * heading).sum(1) % _LONGEST == 0)
        found.append(dense[kept])
        counts.append(np.bincount(own[kept] - sides[0], minlength=len(sides)))
    starts = np.append(0, np.concatenate(counts).cumsum())
    return np.asarray(
        shapely.from_ragged_array(kind, np.vstack(found).astype(float), (starts[rings], *outer))
    )


def _keys(points: np.ndarray) -> np.ndarray:
    return np.asarray(points[:, 0] << 32 | points[:, 1])
