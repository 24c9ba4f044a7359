"""Polygons from a raster's pixels to longitude and latitude, as RFC 7946 wants them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import shapely
from rasterio import warp
from rasterio.transform import GCPTransformer

from ..io.raster import Georeference

Projection = Callable[[np.ndarray], np.ndarray]
"""`(n, 2)` points to `(n, 2)` points."""

_LONGITUDE_LATITUDE = "OGC:CRS84"
_DECIMALS = 10  # of a degree: a hundredth of a millimetre
_MAX_BEND = 0.02  # pixels by which a side may leave its straight line in the raster
_MAX_DEGREES = 45  # of longitude along half a side, so that its direction round the globe is clear
_MAX_HALVINGS = 16  # a side that passes through a pole never becomes straight


def on_the_globe(polygons: np.ndarray, georeference: Georeference) -> np.ndarray:
    """Shapely geometries in pixels, to valid ones with longitudes from -180 to 180."""

    def project(pixels: np.ndarray) -> np.ndarray:
        return longitude_latitude(georeference, pixels).round(_DECIMALS)

    parts, owners = shapely.get_parts(polygons, return_index=True)
    kind, pixels, (rings, ring_starts) = shapely.to_ragged_array(parts)
    points, rings = _projected_rings(pixels, rings, project)
    found = shapely.from_ragged_array(kind, points, (rings, ring_starts))
    west, _, east, _ = shapely.bounds(found).T
    for place in np.flatnonzero((east - west > 180) | (west < -180) | (east > 180)):
        pole = partial(_enclosed_pole, parts[place], georeference)
        found[place] = _cut_at_antimeridian(found[place], pole)
    broken = ~shapely.is_valid(found)
    found[broken] = shapely.make_valid(found[broken], method="structure", keep_collapsed=False)

    pieces, sources = shapely.get_parts(found, return_index=True)
    whole = np.full(len(polygons), shapely.MultiPolygon())
    shapely.multipolygons(pieces, indices=owners[sources], out=whole)
    broken = ~shapely.is_valid(whole)
    whole[broken] = shapely.make_valid(whole[broken], method="structure", keep_collapsed=False)
    return np.where(shapely.get_num_geometries(whole) == 1, shapely.get_geometry(whole, 0), whole)


def _on_the_map(georeference: Georeference, pixels: np.ndarray) -> np.ndarray:
    if georeference.transform:
        return np.column_stack(georeference.transform * tuple(pixels.T))
    with GCPTransformer(georeference.gcps) as transformer:
        return np.column_stack(transformer.xy(pixels[:, 1], pixels[:, 0], offset="ul"))


def longitude_latitude(georeference: Georeference, pixels: np.ndarray) -> np.ndarray:
    """Find the longitude and latitude of `(n, 2)` points, given as column and row."""
    x, y = _on_the_map(georeference, pixels).T
    if georeference.crs.is_geographic and np.abs(y).max() < 95:
        y = y.clip(-90, 90)  # a global grid with pixel centres on the poles reaches past them
    try:
        found = np.column_stack(warp.transform(georeference.crs, _LONGITUDE_LATITUDE, x, y))
    except Exception as error:  # PROJ's errors have no public base class
        raise ValueError(f"its CRS does not lead to longitude and latitude: {error}") from None
    if not (np.isfinite(found).all() and np.abs(found[:, 1]).max() <= 90):
        raise ValueError("part of it lies outside its CRS, and has no longitude and latitude")
    return found


def _projected_rings(
    pixels: np.ndarray, starts: np.ndarray, project: Projection
) -> tuple[np.ndarray, np.ndarray]:
    """Project closed rings, and halve each side until it is straight in longitude and latitude.

    The test is the same in both directions, so two neighbours get the same vertices.

    Args:
        pixels: `(n, 2)`, ring after ring; `starts` has each ring's first place, and then n.
    """
    points, unchecked = project(pixels), np.ones(len(pixels), bool)
    unchecked[starts[1:] - 1] = False
    for _ in range(_MAX_HALVINGS):
        if not len(sides := np.flatnonzero(unchecked)):
            break
        centres = (pixels[sides] + pixels[sides + 1]) / 2
        one, middle, other = points[sides], project(centres), points[sides + 1]
        halves = _wrapped(np.stack([middle - one, other - middle])[..., 0])
        straight = np.column_stack([one[:, 0] + halves.sum(0) / 2, (one + other)[:, 1] / 2])
        lengths = np.hypot(*(pixels[sides + 1] - pixels[sides]).T)
        arcs = _chords(one, middle) + _chords(middle, other)
        slack = np.radians(10.0 ** (1 - _DECIMALS))
        bent = (_chords(middle, straight) - slack) * lengths > _MAX_BEND * arcs
        bent |= np.abs(halves).max(0) > _MAX_DEGREES
        unchecked[sides[~bent]], places = False, sides[bent] + 1
        pixels = np.insert(pixels, places, centres[bent], 0)
        points = np.insert(points, places, middle[bent], 0)
        unchecked, starts = np.insert(unchecked, places, True), starts + places.searchsorted(starts)
    return points, starts


def _wrapped(degrees: np.ndarray) -> np.ndarray:
    return (degrees + 180) % 360 - 180


def _chords(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Distances through a globe of radius 1, by the haversine formula."""
    (_, first), (_, second), steps = np.radians([one.T, other.T, (other - one).T / 2])
    along, across = np.sin(steps) ** 2
    return np.asarray(2 * np.sqrt(across + np.cos(first) * np.cos(second) * along))


def _enclosed_pole(polygon: shapely.Polygon, georeference: Georeference) -> float:
    """The latitude of the pole that the polygon, in pixels, goes around."""
    outline = shapely.Polygon(_on_the_map(georeference, np.array(polygon.exterior.coords)))
    reach, poles = outline.convex_hull.buffer(1e-6 * outline.length), []
    for latitude in (-90.0, 90.0):
        try:
            (x,), (y,) = warp.transform(_LONGITUDE_LATITUDE, georeference.crs, [0], [latitude])
        except Exception:  # that pole is outside the projection
            continue
        if shapely.intersects_xy(reach, x, y):
            poles.append(latitude)
    if len(poles) != 1:
        raise ValueError("a segment goes around both poles; cut the raster, or reproject it")
    return poles[0]


def _cut_at_antimeridian(polygon: shapely.Polygon, pole: Callable[[], float]) -> shapely.Geometry:
    outer, *holes = (_enclosed_area(np.array(x.coords), pole) for x in shapely.get_rings(polygon))
    return _areas_only(
        shapely.difference(outer, shapely.union_all(holes), grid_size=10.0**-_DECIMALS)
    )


def _enclosed_area(ring: np.ndarray, pole: Callable[[], float]) -> shapely.Geometry:
    """What a ring of longitudes and latitudes encloses, in pieces between -180 and 180."""
    ring[:, 0] = np.unwrap(ring[:, 0], period=360)
    if abs(turn := ring[-1, 0] - ring[0, 0]) > 180:
        # It goes round a pole. From its nearest vertex, a meridian leads there and crosses nothing.
        latitude = pole()
        first = np.abs(ring[:, 1] - latitude).argmin()
        ring = np.vstack([ring[first:-1], ring[: first + 1] + np.array([turn, 0])])
        ring = np.vstack([ring, [ring[-1, 0], latitude], [ring[0, 0], latitude]])
    area = shapely.make_valid(shapely.Polygon(ring), method="structure", keep_collapsed=False)
    first_turn, last_turn = (int((x + 180) // 360) for x in (ring[:, 0].min(), ring[:, 0].max()))
    world, pieces = shapely.box(-180, -90, 180, 90), []
    for turns in range(first_turn, last_turn + 1):
        shifted = shapely.transform(area, partial(np.add, np.array([-360 * turns, 0])))
        shifted = shapely.make_valid(shifted, method="structure", keep_collapsed=False)
        pieces.append(_areas_only(shapely.intersection(shifted, world, grid_size=10.0**-_DECIMALS)))
    return shapely.union_all(pieces, grid_size=10.0**-_DECIMALS)


def _areas_only(geometry: shapely.Geometry) -> shapely.MultiPolygon:
    """Drop the lines and points that a cut leaves where it only touches."""
    return shapely.MultiPolygon([part for part in shapely.get_parts(geometry) if part.area])
