"""One label file's segments, measured on its image. The results are kept for restarts."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....engine.threads import stop_if_cancelled
from ....intensity.ranges import Box
from ....io.archives import read_member
from ....io.decoding import read_raster
from ....io.names import CAMERA_RAW
from ....io.npz import read_archive, write_archive
from ....io.pyramids import open_level
from ....io.quiet import quietly
from ....io.raster import Origin, Raster
from ....regions.measurements import Columns, RegionSums, sizes
from ..journal import MEASUREMENTS
from ..streaming import failure_message
from ..tasks import Task
from .cuts import Cut
from .scales import GivenSize, Scale, scale_of

_VERSION = 1
_WINDOW = 1024  # pixels along a side


class Measured(NamedTuple):
    """`means` is `(N, bands)`. The `physical` columns are in `unit`, and absent without a scale.

    `sides` is a pixel's height and width in that unit.
    """

    geometry: Columns
    means: np.ndarray
    physical: Columns
    unit: str
    sides: tuple[float, ...] = ()

    def rows(self, numbered_bands: bool, first_label: int) -> Iterator[dict[str, Any]]:
        """For each segment, plain values by their column's name. None stands for no value.

        Args:
            numbered_bands: whether a lone band's column has a number too.
        """
        names = mean_columns(self.means.shape[1], numbered_bands)
        columns = self.geometry | dict(zip(names, self.means.T, strict=True)) | self.physical
        unit = {"unit": self.unit} if self.physical else {}
        for values in zip(*columns.values(), strict=True):
            row = dict(zip(columns, map(_plain, values), strict=True))
            if row["label"] >= first_label:
                yield row | unit


def mean_columns(bands: int, numbered: bool) -> list[str]:
    if bands == 1 and not numbered:
        return ["intensity_mean"]
    return [f"intensity_mean-{band}" for band in range(bands)]


def _plain(value: np.generic) -> Any:
    """Twelve digits drop the noise of rounding, as in 0.30000000000000004."""
    if not isinstance(value, np.floating):
        return value.item()
    return float(f"{value:.12g}") if np.isfinite(value) else None


@dataclass(frozen=True)
class Measurer:
    """Keeps each label file's measurements in the journal of the run in `folder`.

    Attributes:
        highest_band: that the run asks for; see `read_raster`.
    """

    folder: Path
    highest_band: int
    pixel_size: GivenSize | None

    def measure(self, cut: Cut) -> str | None:
        """Unless that has been done. Returns a message if it fails."""
        try:
            if self.stored(cut) is None:
                with quietly():
                    geometry, means, physical, unit, sides = self._measured(cut)
                about = {"stamp": self.stamp(cut), "unit": unit, "sides": sides}
                arrays = {**about, "means": means, **geometry, **physical}
                write_archive(self._path(cut), _VERSION, arrays)
        except Exception as error:  # one file's failure is its own, whatever library raised it
            return failure_message(cut.task.path, error)
        return None

    def stored(self, cut: Cut) -> Measured | None:
        """None if there are no measurements, or if they are of other labels, pixels or scale."""
        with (
            suppress(OSError, ValueError),
            read_archive(self._path(cut), _VERSION, "sound") as kept,
        ):
            arrays = {name: kept[name] for name in kept if name != "version"}
            if str(arrays.pop("stamp")) == self.stamp(cut):
                means, unit = arrays.pop("means"), str(arrays.pop("unit"))
                physical = {x: arrays.pop(x) for x in list(arrays) if x.startswith("physical_")}
                sides = tuple(arrays.pop("sides").tolist())
                return Measured(arrays, means, physical, unit, sides)
        return None

    def stamp(self, cut: Cut) -> str:
        return json.dumps([cut.labels.stamp(), cut.task.segmented_from, self.pixel_size])

    def _path(self, cut: Cut) -> Path:
        return self.folder / MEASUREMENTS / f"{cut.name}.npz"

    def _measured(self, cut: Cut) -> Measured:
        with _opened(cut.task, self.highest_band) as image, cut.opened() as source:
            if tuple(source.shape) != image.size:
                raise ValueError("it has changed since it was segmented; name it as an input again")
            scale = scale_of(image.origin, image.size, self.pixel_size)
            sums = RegionSums(image.size, _values(image, np.s_[0:1, 0:1], scale).shape[2])
            for box in _windows(image.size):
                stop_if_cancelled()
                labels = _window_of(source, box)
                if labels.max() >= 0:
                    sums.add(box[0].start, box[1].start, labels, _values(image, box, scale))
        if scale is None:
            return Measured(sums.geometry(), sums.means, {}, "")
        if not len(sums.labels):
            return Measured(sums.geometry(), sums.means[:, :-1], {}, "")
        steps, areas = scale.jacobians(sums.centroids), sums.areas * sums.means[:, -1]
        scaled = sizes(areas, steps @ sums.covariances @ steps.mT)
        physical = {f"physical_{name}": each for name, each in scaled.items()}
        sides = tuple(np.linalg.norm(steps, axis=1).mean(0).tolist())
        return Measured(sums.geometry(), sums.means[:, :-1], physical, scale.unit, sides)


class _Image(NamedTuple):
    size: tuple[int, int]
    origin: Origin
    read: Callable[[Box], np.ndarray]


@contextmanager
def _opened(task: Task, bands: int) -> Iterator[_Image]:
    """By windows if it is a TIFF that allows that."""
    task.check_unchanged()
    with ExitStack() as stack:
        level, frame = None, task.frame if task.frame and task.frame.total > 1 else None
        if not (task.member or frame) and Path(task.path).suffix.lower() not in CAMERA_RAW:
            try:
                level = stack.enter_context(open_level(task.path, task.level, bands))
            except ValueError:
                if task.level:  # for level 0, the usual reader knows more kinds
                    raise
        if level is not None and level.obstacle is None:
            yield _Image(
                level.size, level.origin, lambda box: _as_floats(level.read(box), np.s_[:, :])
            )
            return
        if frame is not None:
            whole = task.frames(bands).read(frame.number)
        elif level is not None and task.level:
            whole = level.whole()
        else:
            data = read_member(task.member) if task.member else task.path
            whole = read_raster(data, name=task.path, bands=bands)
        size = whole.pixels.shape[0], whole.pixels.shape[1]
        yield _Image(size, whole.origin, lambda box: _as_floats(whole, box))


def _as_floats(raster: Raster, box: Box) -> np.ndarray:
    """With NaN where a band has no data. A nodata of black or white is a value in a single band."""
    values = raster.pixels[box].astype(float)
    if raster.missing is not None and not raster.nodata_is_a_colour:
        values[raster.missing[box]] = np.nan
    return values


def _values(image: _Image, box: Box, scale: Scale | None) -> np.ndarray:
    """`(h, w, bands)`. With a scale, a pixel's area follows as one more band."""
    values = image.read(box)
    if scale is None:
        return values
    return np.dstack([values, np.broadcast_to(scale.pixel_areas(box), values.shape[:2])])


def _windows(size: tuple[int, int]) -> Iterator[Box]:
    rows, columns = (
        [slice(start, min(start + _WINDOW, side)) for start in range(0, side, _WINDOW)]
        for side in size
    )
    return product(rows, columns)


def _window_of(source: Any, box: Box) -> np.ndarray:
    """Of what `Cut.opened` gives."""
    if isinstance(source, np.ndarray):
        return source[box]
    return np.asarray(source.ds.read(1, window=tuple((span.start, span.stop) for span in box)))
