"""A label file as GeoJSON: in longitude and latitude if it has a CRS, and else in pixels."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from ...io.label_format import MAX_CLASSES, PALETTE
from ...io.raster import Georeference
from ...io.writing import atomic
from ..context import Item, RunContext, opened_labels
from ..ledger import hashed
from ..options import RunOptions
from ..side_files import LabelAttributes
from ..tasks import Task
from .measurements import Measured
from .protocol import Export

FORMAT_VERSION = 2  # 2 counts pixels at level 0 of a pyramid, and adds QuPath's properties


@dataclass(frozen=True)
class Polygons(Export):
    """`polygons/NAME.geojson`.

    With `--table`, the table's columns become the polygons' properties.
    """

    simplify: float

    name, flag, title = "polygons", "--polygons", "polygons"
    depends_on, needs_whole_labels = ("link", "classes", "measurements"), False
    version = FORMAT_VERSION

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        return [cls(options.simplify or 0)] if options.polygons else []

    def item_files(self, item: Item) -> Sequence[str]:
        return [f"polygons/{item.name}.geojson"]

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        mark = {"format_version": FORMAT_VERSION, "made_from": hashed(item.label_file.stamp())}
        head = json.dumps({"type": "FeatureCollection", "afgraph": mark})
        with atomic(paths[0]) as file:
            file.write(f'{head[:-1]}, "features": ['.encode())
            for number, feature in enumerate(_features(item, self.simplify)):
                text = json.dumps(feature, separators=(",", ":"))
                file.write(f"{',' if number else ''}\n{text}".encode())
            file.write(b"]}\n")


def _features(item: Item, simplify: float) -> Iterator[dict[str, Any]]:
    import shapely  # with rasterio, it takes a moment to import

    from ...regions.globe import on_the_globe
    from ...regions.outlines.tracing import polygons_of

    attributes, georeference, has_background = (
        item.attributes,
        _georeference(item),
        item.background == 0,
    )
    rows = Measured.of(item).rows(item.background) if item.has("measurements") else repeat({})
    with opened_labels(item) as source:
        labels, areas, polygons = polygons_of(source, simplify, has_background, has_background - 1)
    if labels and georeference is not None:
        polygons = on_the_globe(polygons, georeference)
    elif labels:
        downsample = _downsample(item)
        polygons = shapely.transform(polygons, lambda points: points * downsample)
    for label, area, polygon in zip(labels, areas, shapely.orient_polygons(polygons), strict=True):
        row = next(rows) | attributes.of(label)
        properties: dict[str, Any] = {"label": label, "area": round(area)} | row
        geometry = shapely.geometry.mapping(polygon)
        if georeference is None:
            if item.links is not None:
                geometry["plane"] = {"c": -1, "z": item.plane[0], "t": item.plane[1]}
            properties |= _for_qupath(label, area * downsample.prod(), attributes)
            properties["measurements"] |= {x: y for x, y in row.items() if isinstance(y, float)}
        yield {"type": "Feature", "properties": properties, "geometry": geometry}


def _for_qupath(label: int, area: float, attributes: LabelAttributes) -> dict[str, Any]:
    """List the properties that QuPath imports."""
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


def _downsample(item: Item) -> np.ndarray:
    """Find the width and height of a pixel of the labels, in pixels of level 0."""
    if item.record.downsample or not item.record.level:
        return np.array(item.record.downsample or (1.0, 1.0))
    with item.task.open_level(1) as level:  # 1.2.0 did not record it
        return np.array(level.origin.downsample if level else (1.0, 1.0))


def _georeference(item: Item) -> Georeference | None:
    """A TIFF of labels has it, and otherwise the input. It counts only if it leads to the globe."""
    task, labels = item.task, item.label_file.path
    if item.record.georeferenced is False:
        return None
    if labels.suffix == ".tif" and not task.member:
        task = Task(str(labels), item.name)
    if task.member:
        task.check_unchanged()
    with task.open_level(1) as level:
        found = (level or task.raster(1)).origin.georeference
    return found if found is not None and found.leads_to_the_globe else None
