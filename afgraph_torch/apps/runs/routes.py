"""How a file's pixels get into the pipeline, and its labels back out at full size.

A large TIFF need not be read whole. Every route is an ordinary job of the engine.
"""

import math
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from ...engine.threads import stop_if_cancelled
from ...images.band_stack import bands_of_raster
from ...images.checked import CheckedImage, stack_of
from ...images.holes import fill_masked
from ...intensity.ranges import Box
from ...io.label_format import LabelWindow
from ...io.labels import write_labels, write_labels_by_windows
from ...io.pyramids import Level, open_level
from ...io.raster import Origin
from ...linalg.grouping import nearest_positions
from ...pipeline.samples import Sample
from ...pipeline.tiles.layout import size_of, tiles_of
from ...pipeline.tiles.sources import WindowedImage
from ...presets import Options
from .journal import Record
from .outputs import Outputs, Result
from .tasks import Task, reading_of


@dataclass
class Route:
    """The usual one: the image is read whole. Its methods run on worker threads."""

    task: Task
    options: Options
    outputs: Outputs
    folder: Path

    @property
    def files(self) -> list[str]:
        """Those that `write` makes, under the output folder."""
        return list(self.outputs.files(self.task.name).values())

    def read(self) -> CheckedImage | WindowedImage:
        return self.task.read(self.options)

    def write(self, sample: Sample, result: Result) -> Record:
        """Returns what the image's record says of its labels."""
        image = sample.image
        counts = self.outputs.write(self.folder, self.task.name, image, result)
        return _record(counts, image.size) | reading_of(image.ranges, image.origin)


class _LargeRoute(Route):
    """It writes labels alone, window by window. Overlays are drawn from those at the run's end."""

    @property
    def files(self) -> list[str]:
        return self.outputs.label_files(self.task.name)

    def _open(self) -> AbstractContextManager[Level | None]:
        return open_level(self.task.path, self.task.level, self.options.highest_band)


class ByWindows(_LargeRoute):
    """For a pipeline that works in tiles. Neither the image nor its labels are ever whole."""

    def read(self) -> CheckedImage | WindowedImage:
        scratch = (self.folder / self.files[0]).parent
        scratch.mkdir(parents=True, exist_ok=True)
        with self._open() as level:
            assert level is not None
            tiles = tqdm(tiles_of(level.size), "range", unit="tile", leave=False, disable=None)
            self._image = WindowedImage(self.task.path, level, self.options, tiles, scratch)
        return _one_masked_pixel() if self._image.is_empty else self._image

    def write(self, sample: Sample, result: Result) -> Record:
        image, counts = self._image, [0] * len(self.files)
        if sample.subjobs is None:
            for path in self.files:
                _write(self.folder / path, image.size, lambda _: None, image.origin)
        else:
            with closing(sample.subjobs.mosaic) as mosaic:
                for path, table in zip(self.files, result.labels, strict=True):
                    _write(self.folder / path, image.size, mosaic.labels(table), image.origin)
            counts = [int(table.max()) + 1 for table in result.labels]
        return _record(counts, image.size) | reading_of(image.ranges, image.origin)


@dataclass
class BySmallerLevel(_LargeRoute):
    """For a pipeline that reduces the image anyway. It reads level `number` of the pyramid."""

    number: int

    def read(self) -> CheckedImage:
        return self.task._replace(level=self.number).read(self.options)

    def write(self, sample: Sample, result: Result) -> Record:
        image, counts = sample.image, []
        with self._open() as level:
            assert level is not None
            for path, table in zip(self.files, result.labels, strict=True):
                labels = np.append(table, np.int32(-1))[result.cells]
                counts.append(int(labels.max()) + 1)
                window = self._enlarged(fill_masked(labels) if counts[-1] else labels, image, level)
                _write(self.folder / path, level.size, window, level.origin)
            record = _record(counts, level.size) | {"read_at_level": self.number}
            return record | reading_of(image.ranges, level.origin)

    def _enlarged(self, labels: np.ndarray, image: CheckedImage, level: Level) -> LabelWindow:
        """At the size of `level`, and with its own mask."""
        options = self.options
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


def _one_masked_pixel() -> CheckedImage:
    """It takes the place of a file that has no data, so that its job goes the usual way."""
    return CheckedImage(torch.zeros(1, 1, 1), torch.zeros(1, 1, dtype=torch.bool), empty=True)


def _record(counts: list[int], size: tuple[int, int]) -> Record:
    return {"k": counts, "height": size[0], "width": size[1]}


def _write(path: Path, size: tuple[int, int], window: LabelWindow, origin: Origin) -> None:
    if path.suffix == ".png":
        labels = window(np.s_[0 : size[0], 0 : size[1]])
        return write_labels(path, np.full(size, -1) if labels is None else labels)
    with tqdm(
        desc="writing", total=math.prod(size), unit="px", unit_scale=True, leave=False, disable=None
    ) as bar:

        def counted(box: Box) -> np.ndarray | None:
            stop_if_cancelled()
            bar.update(math.prod(size_of(box)))
            return window(box)

        write_labels_by_windows(path, size, counted, origin)
