"""Rasters with examples drawn as GeoJSON or as ImageJ's ROIs. Each labelled window is an image."""

import math
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine

from ..images.checked import CheckedImage, cropped, load_image
from ..images.frames import Frames
from ..images.tiles import MARGIN, size_of, tiles_of
from ..intensity.ranges import Box
from ..io.decoding import read_raster
from ..io.names import ROI_SUFFIXES
from ..io.pyramids import open_level
from ..io.quiet import quietly
from ..io.stacks import Stack
from ..pipeline.tiles.sources import WindowedImage
from ..presets import Options
from .annotations import HIDDEN, Conventions, GroundTruth
from .folder import SegmentationDataset
from .geojson_features import AREA_CLASS, Features, Plane, read_features

REGION_CLASS = "region*"  # QuPath's class for an area to work in

_MAX_SIDE = 2048  # of a window's core
_MAX_LABELLED_PIXELS = 100_000_000
_MAX_PIXELS_READ_WHOLE = 16_000_000


class Drawing(NamedTuple):
    """One raster's polygons, in its pixels: the objects, and where all of them are marked."""

    objects: np.ndarray
    classes: list[str]
    complete: shapely.Geometry | None


class _Window(NamedTuple):
    """A part of a raster with a labelled `core`.

    The rest of its `box` is context, and `frame` is a stack's.
    """

    drawing: Drawing
    core: Box
    box: Box
    frame: int | None


class DrawnExamples(SegmentationDataset):
    """Objects from 1; 0 for the rest of a fully labelled area; -1 outside it.

    Args:
        pairs: each raster, and its file of outlines.
        level: of the rasters' pyramids.
    """

    _names_images_apart = True
    _takes_strokes = False  # whether lines and points count too

    def __init__(
        self, pairs: Sequence[tuple[Path, Path]], level: int, conventions: Conventions
    ) -> None:
        self._conventions = conventions
        self._pairs, self._level, self._windows = pairs, level, list[_Window]()
        self._notes, self._lock = set[str](), threading.Lock()
        self._opened: tuple[object, CheckedImage | WindowedImage] | None = None
        super().__init__(pairs[0][1].parent)
        self.root = str(pairs[0][1])

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        from .imagej_rois import read_rois

        axes = self._conventions.axes
        for raster, path in self._pairs:
            with open_level(raster, self._level, axes=axes) as level:
                if level is not None and level.obstacle is None:
                    size, origin = level.size, level.origin
                else:
                    whole = (
                        level.whole() if level and self._level else read_raster(raster, axes=axes)
                    )
                    size, origin = (whole.pixels.shape[0], whole.pixels.shape[1]), whole.origin
            if path.suffix.lower() in ROI_SUFFIXES:
                features = read_rois(path, size, origin)
            else:
                features = read_features(path, size, origin, self._takes_strokes)
            if not self._are_examples(features.classes).any():
                raise self._without_examples(path, features)
            for frame, own in self._by_frame(raster, path, features):
                drawing = self._drawing(path, own, size)
                stem = raster.stem if frame is None else f"{raster.stem}_{frame}"
                for core, box in self._windows_of(drawing, size):
                    self._windows.append(_Window(drawing, core, box, frame))
                    yield f"{stem}_x{core[1].start}_y{core[0].start}", raster, [path]
            self._skipped = Counter(self._skipped) + features.skipped

    def _are_examples(self, classes: list[str]) -> np.ndarray:
        """Tell which classes mark examples.

        In QuPath, no class whose name ends in a star is one of objects.
        """
        return np.array([not (x.lower() == AREA_CLASS or x.endswith("*")) for x in classes])

    def _without_examples(self, path: Path, features: Features) -> ValueError:
        return ValueError(
            f"{path} holds no example, but only polygons of the class '{features.classes[0]}'"
        )

    def _windows_of(self, drawing: Drawing, size: tuple[int, int]) -> Iterator[tuple[Box, Box]]:
        """List the core and the box of each window."""
        return _windows(drawing.complete, drawing.objects, size)

    def _by_frame(
        self, raster: Path, path: Path, features: Features
    ) -> Iterator[tuple[int | None, Features]]:
        """Group the outlines by the frame that they were drawn on, if that has any example."""
        if not any(map(any, features.planes)):
            yield None, features
            return
        stack = Stack(str(raster), self._level, axes=self._conventions.axes)
        frames = np.array([_frame_of(stack, plane, path) for plane in features.planes])
        for frame in np.unique(frames[self._are_examples(features.classes)]).tolist():
            rows = np.flatnonzero(frames == frame)
            classes = [features.classes[n] for n in rows]
            own = features._replace(polygons=features.polygons[rows], classes=classes)
            yield frame if stack.header.count > 1 else None, own

    def _drawing(self, path: Path, features: Features, size: tuple[int, int]) -> Drawing:
        polygons, classes, _, skipped = features
        roles, is_object = np.char.lower(classes), self._are_examples(classes)
        areas = polygons[roles == AREA_CLASS]
        if not len(areas) and len(areas := polygons[roles == REGION_CLASS]):
            self._notes.add("the polygons of the class 'Region*' are taken as fully labelled")
        if not len(areas):
            areas = np.array([shapely.box(*shapely.total_bounds(polygons[is_object]))])
            self._notes.add(
                f"no polygon has the class '{AREA_CLASS}', so the examples' bounding box "
                "is taken as fully labelled"
            )
        complete = shapely.union_all(areas) & shapely.box(0, 0, size[1], size[0])
        complete -= shapely.union_all(
            polygons[~is_object & ~np.isin(roles, [AREA_CLASS, REGION_CLASS])]
        )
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
        return Drawing(polygons[kept], [classes[n] for n in kept], complete)

    def _read_ground_truth(self, index: int) -> GroundTruth:
        (objects, classes, complete), core, box, _ = self._windows[index]
        frame = shapely.box(core[1].start, core[0].start, core[1].stop, core[0].stop)
        own = np.flatnonzero(shapely.intersects(objects, frame))
        own = own[np.argsort(-shapely.area(objects[own]), kind="stable")]  # the smaller on top
        shapes = [] if complete is None else [(complete, 0)]
        shapes += zip(objects[own], range(1, len(own) + 1), strict=True)
        corner = Affine.translation(core[1].start, core[0].start)
        with quietly():
            labels = rasterize(shapes, size_of(core), -1, transform=corner, dtype="int32")
        margins = [(x.start - y.start, y.stop - x.stop) for x, y in zip(core, box, strict=True)]
        hidden = Counter({HIDDEN: len(own) - len(np.unique(labels[labels > 0]))})
        names = {number: classes[each] for number, each in enumerate(own, 1)}
        labels = np.pad(labels.astype(np.int64), margins, constant_values=-1)
        return GroundTruth([labels], hidden, set(self._notes), names)

    def _read_image(self, index: int, options: Options) -> CheckedImage:
        """Read a window in the intensity range of the whole raster, as a run will."""
        *_, box, frame = self._windows[index]
        key = self.images[index], frame, repr(options)
        with self._lock:
            if self._opened is None or self._opened[0] != key:
                self._opened = key, self._open(self.images[index], frame, options)
            source = self._opened[1]
        if size_of(box) != source.size and math.prod(source.size) > (
            options.working_pixels or math.inf
        ):
            raise ValueError("drawn examples cannot follow working_pixels; use --level instead")
        if isinstance(source, WindowedImage):
            return source.window(box)
        return cropped(source, box)

    def _open(
        self, path: Path, frame: int | None, options: Options
    ) -> CheckedImage | WindowedImage:
        if frame is not None or self._conventions.axes:
            frames = Frames(str(path), self._level, options.highest_band, self._conventions.axes)
            if frames.header.count > 1:
                return frames.load(frame or 0, options)
        with open_level(path, self._level, options.highest_band) as level:
            if level and level.obstacle is None and math.prod(level.size) > _MAX_PIXELS_READ_WHOLE:
                image = WindowedImage(str(path), level, options, tiles_of(level.size), None)
                if image.is_empty:
                    raise ValueError(f"{path} has no pixel with data")
                return image
            return load_image(level.whole() if level and self._level else path, None, options)


def _frame_of(stack: Stack, plane: Plane, path: Path) -> int:
    """ImageJ and QuPath disagree on whether plain pages are slices or times."""
    axes = stack.header.axes
    if len(axes) == 2 and not plane.page:
        place = [plane.slice if axis == "Z" else plane.time for axis in axes]
        if all(np.less(place, list(axes.values()))):
            return int(np.ravel_multi_index(place, tuple(axes.values())))
    elif (frame := plane.page // stack.n_channel_pages or plane.slice or plane.time) < (
        stack.header.count
    ) and not (plane.slice and plane.time):
        return frame
    raise ValueError(
        f"{path} has an outline on a slice or a frame that its image lacks; "
        "check that they belong together"
    )


def _windows(
    complete: shapely.Geometry, objects: np.ndarray, size: tuple[int, int]
) -> Iterator[tuple[Box, Box]]:
    """Cores that do not overlap, and hold the labelled areas with the objects on their edges."""
    boxes = shapely.envelope(np.append(shapely.get_parts(complete), objects))
    while len(joined := shapely.get_parts(shapely.union_all(boxes))) < len(boxes):
        boxes = shapely.envelope(joined)
    for left, top, right, bottom in shapely.bounds(boxes):
        rows, columns = _spans(top, bottom, size[0]), _spans(left, right, size[1])
        for y, x in product(rows, columns):
            frame = shapely.box(x[0].start, y[0].start, x[0].stop, y[0].stop)
            if complete.intersects(frame):
                yield (y[0], x[0]), (y[1], x[1])


def _spans(low: float, high: float, length: int) -> list[tuple[slice, slice]]:
    first, stop = max(round(low), 0), min(round(high), length)
    ends = np.linspace(first, stop, math.ceil((stop - first) / _MAX_SIDE) + 1).astype(int).tolist()
    return [
        (slice(a, b), slice(max(a - MARGIN, 0), min(b + MARGIN, length))) for a, b in pairwise(ends)
    ]
