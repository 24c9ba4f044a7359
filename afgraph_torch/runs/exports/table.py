"""`regions.csv`: a row for each segment of a run. One image's rows are in memory at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...io.writing import write_csv
from ...regions.measure.scales import GivenSize
from ...regions.measure.table import band_columns
from ..context import Item, RunContext, summary_files
from ..options import RunOptions
from .measurements import Measured
from .protocol import Export

_SIZES = ["area", "equivalent_diameter_area", "axis_major_length", "axis_minor_length"]
_PLACES = ["centroid-0", "centroid-1", "bbox-0", "bbox-1", "bbox-2", "bbox-3"]


@dataclass(frozen=True)
class Table(Export):
    pixel_size: GivenSize | None
    properties: tuple[str, ...] = ()

    name, flag, title = "table", "--table", "measurements"
    depends_on, needs_whole_labels = ("link", "classes", "measurements"), False

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        given = options.pixel_size and GivenSize(*options.pixel_size)
        return [cls(given, options.properties)] if options.table else []

    def run_files(self, run: RunContext) -> Sequence[str]:
        return summary_files(run, "regions", "csv")

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        for cut, path in zip(run.cuts, paths, strict=True):
            write_csv(path, self._rows(run, cut))

    def _rows(self, run: RunContext, cut: str) -> Iterator[Sequence[Any]]:
        bands, unit, has_positions = survey(run, cut)
        shapes = [name for name in self.properties if name != "intensity_std"]
        columns = ["image", *(["position"] if has_positions else [])]
        columns += ["frame", "slice", "label", "parent"] if run.settings.in_sequences else ["label"]
        columns += ["class", "score", *_SIZES, *shapes, *_PLACES]
        for name in ("intensity_mean", *({"intensity_std"} & {*self.properties})):
            columns += band_columns(name, np.zeros((0, bands)), False)
        columns.append("touches_border")
        if unit is not None:
            columns += [f"physical_{x}" for x in (*_SIZES, *shapes) if x != "solidity"] + ["unit"]
        yield (columns := columns + corrected_column(run))
        for item in measured_items(run, cut):
            for row in Measured.of(item).in_unit(unit or "").rows(item.background, bands > 1):
                row |= {
                    "image": item.file_name,
                    "position": item.record.position,
                    "corrected": False,
                }
                row |= item.attributes.of(row["label"])
                yield [row.get(column) for column in columns]


def corrected_column(run: RunContext) -> list[str]:
    """A table has that column only if some image is corrected."""
    return ["corrected"] if any(record.correction for record in run.records.values()) else []


def measured_items(run: RunContext, cut: str) -> Iterator[Item]:
    return (item for item in run.items(cut) if item.has("measurements"))


def survey(run: RunContext, cut: str) -> tuple[int, str | None, bool]:
    """Find the most bands, the commonest unit, and whether any image has a stage position."""
    bands, units, has_positions = 0, Counter[str](), False
    for item in measured_items(run, cut):
        measured = Measured.of(item)
        bands = max(bands, measured.intensities["intensity_mean"].shape[1])
        units.update([measured.unit] if measured.physical else [])
        has_positions |= item.record.position is not None
    unit = units.most_common(1)[0][0] if units else None
    if len(units) > 1:
        run.report.note(
            f"The images state the units {', '.join(units)}; the tables have all in {unit}"
        )
    return bands, unit, has_positions
