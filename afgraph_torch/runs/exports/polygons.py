"""A label file as GeoJSON: in longitude and latitude if it has a CRS, and else in pixels."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from rasterio import warp
from rasterio.transform import GCPTransformer
from shapely.geometry import mapping, shape

from ...io.decoding import read_raster
from ...io.gdal import opened
from ...io.label_maps import read_label_maps
from ...io.pyramids import open_level
from ...io.quiet import quietly
from ...io.raster import Georeference
from ...io.sidecars import PictureFile
from ...io.writing import atomic
from ..journal import fingerprint
from ..streaming import failure_message
from .class_maps import Cut
from .outlines import polygons_of

FORMAT_VERSION = 1

_LONGITUDE_LATITUDE = "OGC:CRS84"
_DECIMALS = 10  # of a degree: a hundredth of a millimetre


def write_polygons(folder: Path, cut: Cut, with_classes: bool, simplify: float) -> str | None:
    """Unless the file is there and current. Returns a message if it fails."""
    path, classes = (
        folder / "polygons" / f"{cut.name}.geojson",
        folder / "classes" / f"{cut.name}.png",
    )
    sources = [cut.labels.stamp(), with_classes and fingerprint(classes), simplify]
    stamp = hashlib.sha256(json.dumps(sources).encode()).hexdigest()[:16]
    head = {
        "type": "FeatureCollection",
        "afgraph": {"format_version": FORMAT_VERSION, "made_from": stamp},
    }
    start, end = f'{json.dumps(head)[:-1]}, "features": ['.encode(), b"]}\n"
    with suppress(OSError), open(path, "rb") as file:
        if file.read(len(start)) == start and file.seek(-len(end), 2) and file.read() == end:
            return None
    try:
        with atomic(path) as file, quietly():
            file.write(start)
            for number, feature in enumerate(
                _features(cut, classes if with_classes else None, simplify)
            ):
                file.write(
                    f"{',' * (number > 0)}\n{json.dumps(feature, separators=(',', ':'))}".encode()
                )
            file.write(end)
    except (ValueError, OSError, rasterio.errors.RasterioError) as error:
        path.unlink(missing_ok=True)
        return failure_message(cut.task.path, error)
    return None


def _features(cut: Cut, classes: Path | None, simplify: float) -> Iterator[dict[str, Any]]:
    georeference = _georeference(cut)
    with ExitStack() as stack:
        path, is_loose = cut.labels.path, cut.labels.pack is None
        if is_loose and path.suffix == ".tif":  # GDAL reads it by lines
            file = stack.enter_context(open(path, "rb"))
            dataset = stack.enter_context(opened(PictureFile(file), "GTiff", GEOREF_SOURCES="NONE"))
            source = rasterio.band(dataset, 1)
        elif is_loose and path.suffix == ".npy":
            source = np.load(path, mmap_mode="r")
        else:
            source = cut.labels.read().astype(np.int32)
        labels, areas, polygons = polygons_of(source, simplify)
    kinds = None
    if classes is not None and labels:
        kinds = np.zeros(labels[-1] + 2, int)
        kinds[cut.labels.read()] = read_label_maps(classes)[0]
    if labels and georeference is not None:
        polygons = _on_the_globe(polygons, georeference)
    for label, area, polygon in zip(labels, areas, shapely.orient_polygons(polygons), strict=True):
        properties = {"label": label, "area": round(area)}
        if kinds is not None:
            properties["class"] = int(kinds[label])
        yield {"type": "Feature", "properties": properties, "geometry": mapping(polygon)}


def _georeference(cut: Cut) -> Georeference | None:
    """A TIFF of labels has it, and otherwise the input. It counts only if it leads to the globe."""
    task, labels = cut.task, cut.labels.path
    if task.member:
        found = read_raster(task.member.read(), name=task.path).origin.georeference
    else:
        path, number = (labels, 0) if labels.suffix == ".tif" else (task.path, task.level)
        with open_level(path, number) as level:
            found = (level or read_raster(path)).origin.georeference
    if found is None or not found.crs or not (found.transform or found.gcps):
        return None
    return found if found.crs.is_geographic or found.crs.is_projected else None


def _on_the_globe(polygons: np.ndarray, georeference: Georeference) -> np.ndarray:
    def to_map(points: np.ndarray) -> np.ndarray:
        if georeference.transform:
            return np.column_stack(georeference.transform * tuple(points.T))
        with GCPTransformer(georeference.gcps) as transformer:
            return np.column_stack(transformer.xy(points[:, 1], points[:, 0], offset="ul"))

    def to_globe(points: np.ndarray) -> np.ndarray:
        try:
            found = np.column_stack(
                warp.transform(georeference.crs, _LONGITUDE_LATITUDE, *points.T)
            )
        except Exception as error:  # PROJ's errors have no public base class
            raise ValueError(f"its CRS does not lead to longitude and latitude: {error}") from None
        if not np.isfinite(found).all():
            raise ValueError("part of it lies outside its CRS, and has no longitude and latitude")
        return found.round(_DECIMALS)

    placed = shapely.transform(polygons, to_map)
    found = shapely.transform(placed, to_globe)
    west, _, east, _ = shapely.bounds(found).T
    for place in np.flatnonzero(east - west > 180):  # RFC 7946 wants it cut at the antimeridian
        found[place] = shape(
            warp.transform_geom(georeference.crs, _LONGITUDE_LATITUDE, mapping(placed[place]))
        )
    broken = ~shapely.is_valid(found)
    found[broken] = shapely.make_valid(found[broken], method="structure", keep_collapsed=False)
    return np.asarray(found)
