"""A label file as GeoJSON: in longitude and latitude if it has a CRS, and else in pixels."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from shapely.geometry import mapping

from ....io.archives import read_member
from ....io.decoding import read_raster
from ....io.label_format import MAX_CLASSES, PALETTE
from ....io.pyramids import open_level
from ....io.quiet import quietly
from ....io.raster import Georeference
from ....io.writing import atomic
from ..journal import fingerprint
from ..side_files import LabelAttributes
from ..streaming import failure_message
from .cuts import Cut
from .globe import on_the_globe
from .measuring import Measurer
from .outlines import polygons_of

FORMAT_VERSION = 2  # 2 counts pixels at level 0 of a pyramid, and adds QuPath's properties


def write_polygons(
    folder: Path, cut: Cut, with_classes: bool, simplify: float, measurer: Measurer | None = None
) -> str | None:
    """Unless the file is there and current. Returns a message if it fails.

    Args:
        measurer: of the columns of `--table`, which become properties.
    """
    path = folder / "polygons" / f"{cut.name}.geojson"
    class_map = with_classes and fingerprint(folder / "classes" / f"{cut.name}.png")
    measured = measurer and measurer.stored(cut)
    sources: list[object] = [cut.labels.stamp(), class_map, simplify]
    sources += [measurer.stamp(cut)] if measurer and measured else []
    sources += [fingerprint(each) for each in (cut.objects, cut.links) if each]
    stamp = hashlib.sha256(json.dumps(sources).encode()).hexdigest()[:16]
    head = {
        "type": "FeatureCollection",
        "afgraph": {"format_version": FORMAT_VERSION, "made_from": stamp},
    }
    start, end = f'{json.dumps(head)[:-1]}, "features": ['.encode(), b"]}\n"
    found = b""
    with suppress(OSError), open(path, "rb") as file:
        found = file.read(len(start))
        if found == start and file.seek(-len(end), 2) and file.read() == end:
            return None
    try:
        with atomic(path) as file, quietly():
            file.write(start)
            attributes = cut.attributes(folder, with_classes)
            rows = measured.rows(False, attributes.first_label) if measured else repeat({})
            for number, feature in enumerate(_features(cut, attributes, rows, simplify)):
                file.write(
                    f"{',' * (number > 0)}\n{json.dumps(feature, separators=(',', ':'))}".encode()
                )
            file.write(end)
    except (ValueError, OSError, rasterio.errors.RasterioError) as error:
        if stamp.encode() not in found:  # an earlier format's file of these labels is kept
            path.unlink(missing_ok=True)
        return failure_message(cut.task.path, error)
    return None


def _features(
    cut: Cut, attributes: LabelAttributes, rows: Iterator[dict[str, Any]], simplify: float
) -> Iterator[dict[str, Any]]:
    """`rows` has each segment's measurements, by rising label."""
    georeference = _georeference(cut)
    with cut.opened() as source:
        labels, areas, polygons = polygons_of(source, simplify, attributes.first_label)
    if labels and georeference is not None:
        polygons = on_the_globe(polygons, georeference)
    elif labels:
        downsample = _downsample(cut)
        polygons = shapely.transform(polygons, lambda points: points * downsample)
    for label, area, polygon in zip(labels, areas, shapely.orient_polygons(polygons), strict=True):
        row = next(rows) | attributes.of(label)
        properties: dict[str, Any] = {"label": label, "area": round(area)} | row
        geometry = mapping(polygon)
        if georeference is None:
            if attributes.links is not None:
                geometry["plane"] = {"c": -1, "z": row.get("slice", 0), "t": row.get("frame", 0)}
            properties |= _for_qupath(label, area * downsample.prod(), attributes)
            properties["measurements"] |= {
                name: value for name, value in row.items() if isinstance(value, float)
            }
        yield {"type": "Feature", "properties": properties, "geometry": geometry}


def _for_qupath(label: int, area: float, attributes: LabelAttributes) -> dict[str, Any]:
    """The properties that QuPath imports."""
    classification: dict[str, Any] = {"name": "segment"}
    if attributes.classes is not None:
        number = int(attributes.classes[label])
        name = attributes.names[number] if attributes.names else f"class {number}"
        classification = {"name": name, "color": PALETTE[number % MAX_CLASSES].tolist()}
    measurements = {
        "Label": attributes.of(label).get("label", label),
        "Area px^2": round(float(area), 2),
    }
    return {
        "objectType": "detection",
        "classification": classification,
        "measurements": measurements,
    }


def _downsample(cut: Cut) -> np.ndarray:
    """The width and height of a pixel of the labels, in pixels of level 0."""
    if cut.downsample or not cut.task.level:
        return np.array(cut.downsample or (1.0, 1.0))
    with open_level(cut.task.path, cut.task.level) as level:  # 1.2.0 did not record it
        return np.array(level.origin.downsample if level else (1.0, 1.0))


def _georeference(cut: Cut) -> Georeference | None:
    """A TIFF of labels has it, and otherwise the input. It counts only if it leads to the globe."""
    task, labels = cut.task, cut.labels.path
    if cut.georeferenced is False:
        return None
    if task.member:
        task.check_unchanged()
        found = read_raster(read_member(task.member), name=task.path).origin.georeference
    else:
        path, number = (labels, 0) if labels.suffix == ".tif" else (task.path, task.level)
        with open_level(path, number) as level:
            found = (level or read_raster(path)).origin.georeference
    return found if found is not None and found.leads_to_the_globe else None
