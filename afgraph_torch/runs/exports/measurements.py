"""One label map's segments, measured on its image. The tables are put together from these."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...engine.threads import stop_if_cancelled
from ...intensity.ranges import Box
from ...io.npz import read_archive, write_archive
from ...io.raster import Origin, Raster
from ...io.units import length_ratio
from ...regions.measure.scales import GivenSize, Scale, scale_of
from ...regions.measure.sums import Columns, RegionSums, windows_of, with_halo
from ...regions.measure.table import band_columns
from ..context import Item, RunContext, label_windows
from ..options import RunOptions
from .protocol import Export

_VERSION = 1  # of the files in the journal
_POWERS = {"physical_area": 2, "physical_eccentricity": 0}  # of the unit; the others are lengths


class Measured(NamedTuple):
    """One label map's measurements.

    Attributes:
        intensities: `(N, bands)` tables.
        physical: in `unit`, and empty without a scale.
        sides: a pixel's height and width in that unit.
    """

    geometry: Columns
    intensities: Columns
    physical: Columns
    unit: str
    sides: np.ndarray

    @classmethod
    def of(cls, item: Item) -> "Measured":
        path = item.run.folder.path / _measurements_file(item)
        with read_archive(path, _VERSION, "sound") as kept:
            arrays = {name: kept[name] for name in kept if name not in ("version", "stamp")}
        intensities, unit, sides = (
            {"intensity_mean": arrays.pop("means")},
            *map(arrays.pop, ("unit", "sides")),
        )
        intensities |= {x: arrays.pop(x) for x in list(arrays) if x.startswith("intensity_")}
        physical = {x: arrays.pop(x) for x in list(arrays) if x.startswith("physical_")}
        return cls(arrays, intensities, physical, str(unit), sides)

    def in_unit(self, unit: str) -> "Measured":
        if not self.physical or (ratio := length_ratio(self.unit, unit)) is None:
            return self
        physical = {x: values * ratio ** _POWERS.get(x, 1) for x, values in self.physical.items()}
        return self._replace(physical=physical, unit=unit, sides=self.sides * ratio)

    def rows(
        self, background: int | None, numbered_bands: bool = False
    ) -> Iterator[dict[str, Any]]:
        """For each segment, give plain values by their column's name. None stands for no value."""
        columns = dict(self.geometry)
        for name, table in self.intensities.items():
            columns |= band_columns(name, table, numbered_bands)
        columns |= self.physical
        unit = {"unit": self.unit} if self.physical else {}
        for values in zip(*columns.values(), strict=True):
            row = dict(zip(columns, map(_plain, values), strict=True))
            if row["label"] != background:
                yield row | unit


def _measurements_file(item: Item) -> str:
    return f"journal/measurements/{item.name}.npz"


def _plain(value: np.generic) -> Any:
    """Twelve digits drop the noise of rounding, as in 0.30000000000000004."""
    if not isinstance(value, np.floating):
        return value.item()
    return float(f"{value:.12g}") if np.isfinite(value) else None


@dataclass(frozen=True)
class Measurements(Export):
    """One label map's segments, measured on its image by windows."""

    pixel_size: GivenSize | None
    properties: tuple[str, ...] = ()

    name, flag, title = "measurements", "--table", "measurements"
    depends_on, needs_whole_labels = (), False
    version = 2  # 2 measures the stored values, and knows more scales

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        given = options.pixel_size and GivenSize(*options.pixel_size)
        return [cls(given, options.properties)] if options.table or run.runner.classifier else []

    def item_files(self, item: Item) -> Sequence[str]:
        return [_measurements_file(item)]

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        size = item.record.size
        with _opened_image(item) as (origin, read), label_windows(item) as window:
            scale = scale_of(origin, size, self.pixel_size)
            sums = RegionSums(size, read(np.s_[0:1, 0:1]).pixels.shape[2], self.properties)
            ground = RegionSums(size, 1)  # the area of each pixel, which may vary over a map
            for box in windows_of(size):
                stop_if_cancelled()
                if (labels := with_halo(window, box, size)).max() >= 0:
                    sums.add(box, labels, raster := read(box))
                    if scale is not None:
                        areas = np.broadcast_to(scale.pixel_areas(box), raster.pixels.shape[:2])
                        ground.add(box, labels, Raster(areas[..., None]))
        intensities = sums.intensities()
        arrays: dict[str, Any] = {"means": intensities.pop("intensity_mean"), **intensities}
        arrays |= sums.geometry() | {"unit": "", "sides": ()}
        if scale is not None and len(sums.labels):
            arrays |= _physical(sums, ground, scale)
            if not (self.pixel_size or origin.georeference) and scale.unit in ("inch", "cm"):
                item.run.report.note(
                    "Some scales are from a file's resolution, which is true of a scan but seldom "
                    "of other images; --pixel-size overrides them"
                )
        write_archive(paths[0], _VERSION, arrays)


def _physical(sums: RegionSums, ground: RegionSums, scale: Scale) -> dict[str, Any]:
    steps = scale.jacobians(sums.centroids)
    sizes = sums.sizes(sums.areas * ground.intensities()["intensity_mean"][:, 0], steps)
    physical = {f"physical_{name}": each for name, each in sizes.items() if name != "solidity"}
    return {**physical, "unit": scale.unit, "sides": np.linalg.norm(steps, axis=1).mean(0)}


@contextmanager
def _opened_image(item: Item) -> Iterator[tuple[Origin, Callable[[Box], Raster]]]:
    """Open an image's stored values: by windows, if it is a TIFF that allows that."""
    task, bands, level = item.task, item.run.options.highest_band, None
    task.check_unchanged()
    with ExitStack() as stack:
        try:
            level = stack.enter_context(task.open_level(bands))
        except ValueError:
            if task.level:  # for level 0, the usual reader knows more kinds
                raise
        if level is not None and level.obstacle is None:
            size, origin, read = level.size, level.origin, partial(level.read, stored=True)
        else:
            whole = task.raster(bands, stored=True)
            size, origin, read = whole.pixels.shape[:2], whole.origin, partial(whole.window)
        if size != item.record.size:
            raise ValueError("it has changed since it was segmented; name it as an input again")
        yield origin, read
