"""Rasters or slides with examples drawn as GeoJSON. Each labelled window counts as one image."""

import math
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine

from ..images.checked import CheckedImage, load_image
from ..intensity.ranges import Box
from ..io.decoding import read_raster
from ..io.pyramids import open_level
from ..io.quiet import quietly
from ..pipeline.tiles.layout import MARGIN, size_of, tiles_of
from ..pipeline.tiles.sources import WindowedImage
from ..presets import Options
from .annotations import HIDDEN, GroundTruth
from .folder import SegmentationDataset
from .geojson_features import read_features

AREA_CLASS, IGNORED_CLASS = "area", "ignore*"  # the second is QuPath's

_MAX_SIDE = 2048  # of a window's core
_MAX_LABELLED_PIXELS = 100_000_000
_MAX_PIXELS_READ_WHOLE = 16_000_000


class _Drawing(NamedTuple):
    """One raster's polygons, in its pixels: the objects, and where all of them are marked."""

    objects: np.ndarray
    classes: list[str]
    complete: shapely.Geometry


class _Window(NamedTuple):
    """Only its `core` is labelled. The rest of its `box` is context."""

    drawing: _Drawing
    core: Box
    box: Box


class DrawnExamples(SegmentationDataset):
    """Objects from 1; 0 for the rest of a fully labelled area; -1 outside it.

    Args:
        pairs: each raster, and its GeoJSON file.
        level: of the rasters' pyramids.
    """

    _names_images_apart = True

    def __init__(self, pairs: Sequence[tuple[Path, Path]], level: int = 0) -> None:
        self._pairs, self._level, self._windows = pairs, level, list[_Window]()
        self._notes, self._lock = set[str](), threading.Lock()
        self._opened: tuple[object, CheckedImage | WindowedImage] | None = None
        super().__init__(pairs[0][1].parent)
        self.root = str(pairs[0][1])

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        for raster, path in self._pairs:
            with open_level(raster, self._level) as level:
                if level is not None and level.obstacle is None:
                    size, origin = level.size, level.origin
                else:
                    whole = level.whole() if level and self._level else read_raster(raster)
                    size, origin = (whole.pixels.shape[0], whole.pixels.shape[1]), whole.origin
            polygons, classes, skipped = read_features(path, size, origin)
            drawing = self._drawing(path, polygons, classes, skipped, size)
            self._skipped = Counter(self._skipped) + skipped
            for core, box in _windows(drawing, size):
                self._windows.append(_Window(drawing, core, box))
                yield f"{raster.stem}_x{core[1].start}_y{core[0].start}", raster, [path]

    def _drawing(
        self,
        path: Path,
        polygons: np.ndarray,
        classes: list[str],
        skipped: Counter[str],
        size: tuple[int, int],
    ) -> _Drawing:
        roles = np.char.lower(classes)
        is_object, areas = (
            ~np.isin(roles, [AREA_CLASS, IGNORED_CLASS]),
            polygons[roles == AREA_CLASS],
        )
        if not is_object.any():
            raise ValueError(
                f"{path} holds no example, but only polygons of the class '{classes[0]}'"
            )
        if not len(areas):
            areas = np.array([shapely.box(*shapely.total_bounds(polygons[is_object]))])
            self._notes.add(
                f"no polygon has the class '{AREA_CLASS}', so the examples' bounding box "
                "is taken as fully labelled"
            )
        complete = shapely.union_all(areas) & shapely.box(0, 0, size[1], size[0])
        complete -= shapely.union_all(polygons[roles == IGNORED_CLASS])
        if complete.area > _MAX_LABELLED_PIXELS:
            raise ValueError(
                f"{path} would have {complete.area:,.0f} fully labelled pixels; mark some smaller "
                f"areas by polygons of the class '{AREA_CLASS}', or use --level"
            )
        is_inside = shapely.intersects(polygons, complete)
        skipped[f"outside the polygons of the class '{AREA_CLASS}'"] += int(
            (is_object & ~is_inside).sum()
        )
        if not len(kept := np.flatnonzero(is_object & is_inside)):
            raise ValueError(f"no example of {path} lies in a polygon of the class '{AREA_CLASS}'")
        return _Drawing(polygons[kept], [classes[n] for n in kept], complete)

    def _read_ground_truth(self, index: int) -> GroundTruth:
        (objects, classes, complete), core, box = self._windows[index]
        frame = shapely.box(core[1].start, core[0].start, core[1].stop, core[0].stop)
        own = np.flatnonzero(shapely.intersects(objects, frame))
        own = own[np.argsort(-shapely.area(objects[own]), kind="stable")]  # the smaller on top
        shapes = [(complete, 0), *zip(objects[own], range(1, len(own) + 1), strict=True)]
        corner = Affine.translation(core[1].start, core[0].start)
        with quietly():
            labels = rasterize(shapes, size_of(core), -1, transform=corner, dtype="int32")
        margins = [(x.start - y.start, y.stop - x.stop) for x, y in zip(core, box, strict=True)]
        hidden = Counter({HIDDEN: len(own) - len(np.unique(labels[labels > 0]))})
        names = {number: classes[each] for number, each in enumerate(own, 1)}
        labels = np.pad(labels.astype(np.int64), margins, constant_values=-1)
        return GroundTruth([labels], hidden, set(self._notes), names)

    def _read_image(self, index: int, options: Options) -> CheckedImage:
        """In the intensity range of the whole raster, which is how a run will see it."""
        key, box = (self.images[index], repr(options)), self._windows[index].box
        with self._lock:
            if self._opened is None or self._opened[0] != key:
                self._opened = key, self._open(self.images[index], options)
            source = self._opened[1]
        if math.prod(source.size) > (options.working_pixels or math.inf):
            raise ValueError("GeoJSON examples cannot follow working_pixels; use --level instead")
        if isinstance(source, WindowedImage):
            return source.window(box)
        mask = None if source.mask is None else source.mask[box]
        return replace(source, values=source.values[:, *box].clone(), mask=mask, kept=None)

    def _open(self, path: Path, options: Options) -> CheckedImage | WindowedImage:
        with open_level(path, self._level, options.highest_band) as level:
            if level and level.obstacle is None and math.prod(level.size) > _MAX_PIXELS_READ_WHOLE:
                image = WindowedImage(str(path), level, options, tiles_of(level.size), None)
                if image.is_empty:
                    raise ValueError(f"{path} has no pixel with data")
                return image
            return load_image(level.whole() if level and self._level else path, None, options)


def _windows(drawing: _Drawing, size: tuple[int, int]) -> Iterator[tuple[Box, Box]]:
    """Cores that do not overlap, and hold the labelled areas with the objects on their edges."""
    boxes = shapely.envelope(np.append(shapely.get_parts(drawing.complete), drawing.objects))
    while len(joined := shapely.get_parts(shapely.union_all(boxes))) < len(boxes):
        boxes = shapely.envelope(joined)
    for left, top, right, bottom in shapely.bounds(boxes):
        rows, columns = _spans(top, bottom, size[0]), _spans(left, right, size[1])
        for y, x in product(rows, columns):
            frame = shapely.box(x[0].start, y[0].start, x[0].stop, y[0].stop)
            if drawing.complete.intersects(frame):
                yield (y[0], x[0]), (y[1], x[1])


def _spans(low: float, high: float, length: int) -> list[tuple[slice, slice]]:
    first, stop = max(round(low), 0), min(round(high), length)
    ends = np.linspace(first, stop, math.ceil((stop - first) / _MAX_SIDE) + 1).astype(int).tolist()
    return [
        (slice(a, b), slice(max(a - MARGIN, 0), min(b + MARGIN, length))) for a, b in pairwise(ends)
    ]
