"""Rasters with lines, points and polygons of named classes. Each tile with a mark is an image."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

from ..images.tiles import is_worth_tiling, tiles_of, whole
from ..intensity.ranges import Box
from ..regions.finder.examples import DEFAULT_CLASS
from .drawn import REGION_CLASS, Drawing, DrawnExamples
from .geojson_features import Features


class DrawnScribbles(DrawnExamples):
    """Each feature's number from 1, and -1 for all other pixels."""

    _takes_strokes = True

    def _are_examples(self, classes: list[str]) -> np.ndarray:
        return np.array([x != DEFAULT_CLASS and x.lower() != REGION_CLASS for x in classes])

    def _without_examples(self, path: Path, features: Features) -> ValueError:
        return ValueError(
            f"no feature of {path} has a class; in QGIS give the layer a field 'class', "
            "and in QuPath set each annotation's classification"
        )

    def _drawing(self, path: Path, features: Features, size: tuple[int, int]) -> Drawing:
        kept = np.flatnonzero(self._are_examples(features.classes))
        features.skipped["without a class"] += len(features.classes) - len(kept)
        return Drawing(features.polygons[kept], [features.classes[n] for n in kept], None)

    def _windows_of(self, drawing: Drawing, size: tuple[int, int]) -> Iterator[tuple[Box, Box]]:
        """List the tiles with a mark.

        The raster is classified in the same tiles, so the features agree.
        """
        tiles = tiles_of(size) if is_worth_tiling(size) else [(whole(size), whole(size))]
        index = shapely.STRtree(drawing.objects)
        for (rows, columns), seen in tiles:
            frame = shapely.box(columns.start, rows.start, columns.stop, rows.stop)
            if len(index.query(frame, "intersects")):
                yield (rows, columns), seen
