"""How a file's pixels get into the pipeline, and its labels back out at full size.

A large TIFF need not be read whole. Every route is an ordinary job of the engine, and is chosen
from the file's header alone.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..engine.threads import stop_if_cancelled
from ..images.band_stack import bands_of_raster
from ..images.checked import CheckedImage, stack_of
from ..images.holes import fill_masked
from ..images.tiles import size_of, tiles_of
from ..intensity.ranges import Box
from ..io import raster
from ..io.label_format import LabelWindow
from ..io.labels import write_labels, write_labels_by_windows
from ..io.raster import Origin
from ..linalg.grouping import nearest_positions
from ..partition.cleaning import clean
from ..partition.labelling import paint_on_host
from ..pipeline.samples import Sample
from ..pipeline.stages import Pipeline
from ..pipeline.tiles.sources import WindowedImage
from ..presets import Options
from ..regions.corrections import dropping_objects
from .context import RunContext
from .records import Record
from .tasks import Task, with_reading

if TYPE_CHECKING:
    from ..io.pyramids import Level

MAX_WINDOWED_PIXELS = 8_000_000_000

_LEVEL_ROOM = 4  # a level that stands in has this many times the working pixels, for finer edges


@dataclass
class Route:
    """The usual route: the image is read whole. Its methods run on worker threads.

    Attributes:
        maps: after `write`, the labels of each cut, if they were whole in memory.
        pixel_area: how many pixels of the labels one pixel of the segmented image stands for.
    """

    task: Task
    run: RunContext
    maps: Sequence[np.ndarray] = ()
    pixel_area: float = 1

    def read(self) -> CheckedImage | WindowedImage:
        return self.task.read(self.run.options)

    def write(
        self,
        record: Record,
        sample: Sample,
        cells: np.ndarray,
        tables: np.ndarray,
        paths: Sequence[Path],
    ) -> Record:
        """Write the labels of each cut, given as `tables` over the map of `cells`.

        Returns:
            The record, with what it says of the labels.
        """
        image, settings = sample.image, self.run.settings
        self.maps = [paint_on_host(table, cells) for table in tables]
        if settings.cleans_labels:
            self.maps = [
                clean(x.astype(np.int32), image.rgb, settings.connected, settings.min_size or 0)
                for x in self.maps
            ]
        if settings.drops_segments:
            limits = settings.max_size, settings.exclude_border
            self.maps = [_without_gaps(dropping_objects(x, -1, *limits)) for x in self.maps]
        for path, labels in zip(paths, self.maps, strict=True):
            write_labels(path, labels, image.origin)
        record = with_labels(record, [int(each.max()) + 1 for each in self.maps], image.size)
        return with_reading(record, image.ranges, image.origin)


def _without_gaps(labels: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.unique(labels[labels >= 0]), labels, "right") - 1


def with_labels(record: Record, counts: list[int], size: tuple[int, int]) -> Record:
    return replace(record, k=counts, height=size[0], width=size[1])


class _LargeRoute(Route):
    """A route that writes the labels window by window."""

    @contextmanager
    def _open(self) -> "Iterator[Level]":
        with self.task.open_level(self.run.options.highest_band) as level:
            assert level is not None
            yield level

    def _write(
        self, path: Path, size: tuple[int, int], window: LabelWindow, origin: Origin
    ) -> None:
        if path.suffix == ".png":
            labels = window(np.s_[0 : size[0], 0 : size[1]])
            return write_labels(path, np.full(size, -1) if labels is None else labels)
        with self.run.runner.progress(
            None, math.prod(size), "writing", unit="px", unit_scale=True
        ) as bar:

            def counted(box: Box) -> np.ndarray | None:
                stop_if_cancelled()
                bar.update(math.prod(size_of(box)))
                return window(box)

            write_labels_by_windows(path, size, counted, origin)


class ByWindows(_LargeRoute):
    """The route of a pipeline that works in tiles.

    Neither the image nor its labels are ever whole.
    """

    def read(self) -> CheckedImage | WindowedImage:
        with self._open() as level:
            tiles = tiles_of(level.size)
            shown = self.run.runner.progress(tiles, len(tiles), "range", unit="tile")
            self._image = WindowedImage(
                self.task.path, level, self.run.options, shown, self.run.folder.path
            )
        if not self._image.is_empty:
            return self._image
        # One masked pixel stands for a file that has no data, so that its job goes the usual way.
        options, mask = self.run.options, torch.zeros(1, 1, dtype=torch.bool)
        count = len(options.bands or ()) if options.shared_scaling else 0
        bands = torch.zeros(count, 1, 1) if count > 3 else None
        return CheckedImage(torch.zeros(1, 1, 1), mask, empty=True, bands=bands)

    def write(
        self,
        record: Record,
        sample: Sample,
        cells: np.ndarray,
        tables: np.ndarray,
        paths: Sequence[Path],
    ) -> Record:
        image, counts = self._image, [0] * len(paths)
        if sample.subjobs is None:
            for path in paths:
                self._write(path, image.size, lambda _: None, image.origin)
        else:
            with closing(sample.subjobs.mosaic) as mosaic:
                for path, table in zip(paths, tables, strict=True):
                    self._write(path, image.size, mosaic.labels(table), image.origin)
            counts = [int(table.max()) + 1 for table in tables]
        return with_reading(with_labels(record, counts, image.size), image.ranges, image.origin)


@dataclass
class BySmallerLevel(_LargeRoute):
    """The route of a pipeline that reduces the image anyway.

    It reads level `number` of the pyramid.
    """

    number: int = 0

    def read(self) -> CheckedImage:
        return self.task._replace(level=self.number).read(self.run.options)

    def write(
        self,
        record: Record,
        sample: Sample,
        cells: np.ndarray,
        tables: np.ndarray,
        paths: Sequence[Path],
    ) -> Record:
        image, counts = sample.image, []
        with self._open() as level:
            for path, table in zip(paths, tables, strict=True):
                labels = np.append(table, np.int32(-1))[cells]
                counts.append(int(labels.max()) + 1)
                window = self._enlarged(fill_masked(labels) if counts[-1] else labels, image, level)
                self._write(path, level.size, window, level.origin)
            record = replace(with_labels(record, counts, level.size), read_at_level=self.number)
            return with_reading(record, image.ranges, level.origin)

    def _enlarged(self, labels: np.ndarray, image: CheckedImage, level: "Level") -> LabelWindow:
        """Give windows of the labels at the size of `level`, and with its own mask."""
        options = self.run.options
        rows, columns = map(nearest_positions, level.size, image.size)

        def window(box: Box) -> np.ndarray | None:
            if level.was_never_written(box):
                return None
            enlarged = labels[rows[box[0]]][:, columns[box[1]]]
            if image.mask is None and not level.has_empty_tiles:
                return enlarged
            kept = stack_of(bands_of_raster(level.read(box), options), [None], options)[0].kept
            return enlarged if kept is None else np.where(kept[0, 0].numpy(), enlarged, -1)

        return window


def choose_route(
    task: Task,
    pipeline: Pipeline,
    run: RunContext,
    needing_pixels: list[str],
    needing_labels: list[str],
) -> Route:
    """Read a large file whole only if the other routes cannot serve.

    Args:
        needing_pixels: the flags that need every image whole in memory.
        needing_labels: the flags that read whole label maps later.

    Raises:
        ValueError: if it is too large to be read whole, and no other route is open.
    """
    with ExitStack() as stack:
        try:
            level = stack.enter_context(task.open_level(pipeline.options.highest_band))
        except ValueError:
            level = None  # the usual reader knows more kinds, and names the cause
        if level is None:
            return Route(task, run)
    in_tiles, smaller = pipeline.uses_tiles(level.size), _stand_in(level, pipeline.options)
    pixels, is_png = math.prod(level.size), run.settings.format == "png"
    is_huge = pixels > raster.MAX_PIXELS
    flags = list(dict.fromkeys(needing_pixels + (needing_labels if is_huge else [])))
    advice = {
        f"it is over the limit of {MAX_WINDOWED_PIXELS:,} pixels; cut it, or use --level": (
            pixels > MAX_WINDOWED_PIXELS
        ),
        "use --preset objects without working_pixels, or build a pyramid": (
            not in_tiles and smaller is None
        ),
        f"{level.obstacle}; save it as a plain, tiled TIFF": level.obstacle is not None,
        "use --format tif or npy": is_png and is_huge,
        f"leave out {' and '.join(flags)}": bool(flags),
    }
    problems = [text for text, applies in advice.items() if applies]
    if not problems and not (in_tiles and is_png):
        if smaller is None:
            return ByWindows(task, run)
        return BySmallerLevel(task, run, (), pixels / math.prod(level.sizes[smaller]), smaller)
    if not is_huge:
        return Route(task, run)
    has_smaller = len(level.sizes) > task.level + 1
    hint = ". A smaller level, by --level, may work as it is" if has_smaller else ""
    raise ValueError(
        f"{level.size[1]} x {level.size[0]} is over the limit of {raster.MAX_PIXELS:,} pixels "
        f"that are read whole. To work by windows, {'; '.join(problems)}{hint}"
    )


def _stand_in(level: "Level", options: Options) -> int | None:
    """Find the smallest level that serves as well, for a preset that reduces the image anyway."""
    least = _LEVEL_ROOM * (options.working_pixels or math.inf)
    areas = [math.prod(size) for size in level.sizes]
    fitting = [
        n
        for n, area in enumerate(areas)
        if least <= area <= min(math.prod(level.size) / 3, raster.MAX_PIXELS)
    ]
    if not fitting and math.prod(level.size) > raster.MAX_PIXELS and options.working_pixels:
        return next((n for n, area in enumerate(areas) if area <= raster.MAX_PIXELS), None)
    return max(fitting, default=None)
