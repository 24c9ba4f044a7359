"""The polygons of a GeoJSON file from QGIS or QuPath, in the pixels of their raster."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio import warp
from rasterio.transform import GCPTransformer
from shapely.geometry import shape

from ..io.quiet import quietly
from ..io.raster import Georeference, Origin
from ..regions.finder.examples import DEFAULT_CLASS

Projection = Callable[[np.ndarray], np.ndarray]

AREA_CLASS = "area"  # its polygons mark where every object is labelled

_CLASS_KEYS = ("classification", "class", "class_name", "category")


class Plane(NamedTuple):
    """An outline's place in a stack: slice and time, or ImageJ's page; all from 0."""

    slice: int = 0
    time: int = 0
    page: int = 0


class Features(NamedTuple):
    """Shapely polygons with their classes and planes, and the other features by the reason."""

    polygons: np.ndarray
    classes: list[str]
    planes: list[Plane]
    skipped: Counter[str]


def read_features(
    path: Path, size: tuple[int, int], origin: Origin, with_strokes: bool = False
) -> Features:
    """Read the polygons on a raster, or on a level of its pyramid, of that `size`.

    Args:
        with_strokes: whether lines and points are kept too.
    """
    try:
        content = json.loads(path.read_bytes())
        listed = content if isinstance(content, list) else content.get("features", [content])
        shapes = [each.get("geometry") and shape(each["geometry"]) for each in listed]
        properties = [each.get("properties") or {} for each in listed]
        placed = [(each.get("geometry") or {}).get("plane") or {} for each in listed]
        planes = [Plane(int(each.get("z", 0)), int(each.get("t", 0))) for each in placed]
        stated = None if isinstance(content, list) else content.get("crs")
        crs = stated["properties"]["name"] if stated else None
    except (ValueError, KeyError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path} is not GeoJSON: {type(error).__name__} {error}") from None
    kinds = ("Polygon", "MultiPolygon")
    kept = [n for n, x in enumerate(shapes) if x and (with_strokes or x.geom_type in kinds)]
    if not kept:
        raise ValueError(f"{path} holds no polygon; draw the outline of each example")
    polygons, frame = np.array([shapes[n] for n in kept]), shapely.box(0, 0, size[1], size[0])
    is_from_qupath = any("objectType" in each or "object_type" in each for each in properties)
    for projection in _interpretations(origin, crs, is_from_qupath):
        in_pixels = _projected(polygons, projection)
        if in_pixels is not None and (inside := shapely.intersects(in_pixels, frame)).any():
            skipped = {
                "without a geometry" if with_strokes else "not a polygon": len(listed) - len(kept),
                "outside the image": int((~inside).sum()),
            }
            rows = np.array(kept)[inside]
            classes = [_class_of(properties[n]) for n in rows]
            return Features(
                in_pixels[inside], classes, [planes[n] for n in rows], +Counter(skipped)
            )
    raise ValueError(f"no feature of {path} lies on the image; check that they belong together")


def _interpretations(origin: Origin, crs: str | None, is_from_qupath: bool) -> Iterator[Projection]:
    """What the coordinates may be, the likeliest first. The first that meets the image is used."""
    georeference, downsample = origin.georeference, np.array(origin.downsample)
    if (
        georeference is not None
        and (georeference.transform or georeference.gcps)
        and not is_from_qupath
    ):
        if georeference.crs:
            source = crs or "OGC:CRS84"
            yield lambda points: _to_pixels(
                georeference, np.column_stack(warp.transform(source, georeference.crs, *points.T))
            )
        if not (crs and georeference.crs):
            yield lambda points: _to_pixels(georeference, points)
        if crs and georeference.crs:
            return
    # Pixels of level 0. QGIS counts the rows of a plain image downwards from 0, as negative.
    yield lambda points: points / downsample * (1, -1 if np.median(points[:, 1]) < 0 else 1)


def _to_pixels(georeference: Georeference, points: np.ndarray) -> np.ndarray:
    if georeference.transform:
        return np.column_stack(~georeference.transform * tuple(points.T))
    with GCPTransformer(georeference.gcps) as transformer:
        return np.column_stack(transformer.rowcol(*points.T, op=float)[::-1])


def _projected(polygons: np.ndarray, projection: Projection) -> np.ndarray | None:
    """Project shapes to pixels.

    Returns None if that fails, or leaves everything smaller than a pixel.
    """
    try:
        with quietly():
            found = shapely.transform(polygons, projection)
            if not np.isfinite(shapely.get_coordinates(found)).all():
                return None
            found = shapely.make_valid(found, method="structure", keep_collapsed=False)
    except Exception:  # PROJ's errors have no public base class
        return None
    left, top, right, bottom = shapely.total_bounds(found)
    has_strokes = (shapely.get_dimensions(polygons) < 2).any()
    extent = max(right - left, bottom - top) if has_strokes else shapely.area(found).max()
    is_one_point = not np.ptp(shapely.get_coordinates(polygons), axis=0).any()
    return np.asarray(found) if extent >= 1 or is_one_point else None


def _class_of(properties: dict[str, Any]) -> str:
    by_key = {key.lower(): value for key, value in properties.items()}
    name = next((by_key[key] for key in _CLASS_KEYS if by_key.get(key) not in (None, "")), None)
    if isinstance(name, dict):  # QuPath's
        name = name.get("name") or ": ".join(name.get("names", ()))
    return DEFAULT_CLASS if name in (None, "") else str(name)
