"""`tracks.csv`: a row for each linked object. One sequence's objects are in memory at a time."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...io.units import length_ratio, seconds, unit_symbol
from ...io.writing import write_csv
from ...regions.measure.scales import GivenSize
from ...regions.measure.tracks import Row, Track
from ..context import Item, ItemSequence, RunContext, summary_files
from ..options import RunOptions
from .measurements import Measured
from .protocol import Export
from .table import corrected_column, survey

_COLUMNS = (
    "label", "parent", "class", "first_frame", "last_frame", "first_slice", "last_slice", "volume",
    "path_length", "physical_volume", "physical_path_length", "unit",
)  # fmt: skip
_TIMES = ("start_time", "end_time", "mean_speed", "physical_mean_speed", "time_unit")


@dataclass(frozen=True)
class Tracks(Export):
    pixel_size: GivenSize | None

    name, flag, title = "tracks", "--table and --link", "tracks"
    depends_on, needs_whole_labels = ("link", "classes", "measurements"), False

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        given = options.pixel_size and GivenSize(*options.pixel_size)
        return [cls(given)] if options.table and run.settings.link else []

    def run_files(self, run: RunContext) -> Sequence[str]:
        return summary_files(run, "tracks", "csv")

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        for cut, path in zip(run.cuts, paths, strict=True):
            write_csv(path, self._table(run, cut))

    def _table(self, run: RunContext, cut: str) -> Iterator[Sequence[Any]]:
        _, unit, has_positions = survey(run, cut)
        every = [ItemSequence(run, each, cut) for each in run.sequences]
        sequences = [each for each in every if next(iter(each)).has("link")]
        summaries = (next(iter(each)).summary for each in sequences)
        time_units = Counter(
            unit_symbol(x.time_unit) for x in summaries if x.interval and seconds(x.time_unit)
        )
        time_unit = time_units.most_common(1)[0][0] if time_units else None
        columns = ["image", *(["position"] if has_positions else []), *_COLUMNS]
        columns += _TIMES if time_unit else ()
        columns += corrected_column(run)
        yield columns
        for sequence in sequences:
            for row in self._rows(sequence, unit or "", time_unit):
                yield [_cell(row.get(column)) for column in columns]

    def _rows(self, sequence: ItemSequence, unit: str, time_unit: str | None) -> Iterator[Row]:
        first, tracks, own_unit = next(iter(sequence)), dict[int, Track](), ""
        summary, given = first.summary, self.pixel_size
        depth, depth_unit = (
            (given.depth, given.unit) if given else (summary.depth, summary.depth_unit)
        )
        depth = (depth or math.nan) * (length_ratio(depth_unit, unit) or math.nan)
        interval = None
        if time_unit and summary.interval and (factor := seconds(summary.time_unit)):
            interval = summary.interval * factor / (seconds(time_unit) or 1)
        items = [item for item in sequence if not item.record.error and item.has("measurements")]
        for item in map(Item.afresh, sorted(items, key=lambda x: x.place_in_sequence)):
            measured = Measured.of(item).in_unit(unit)
            sides = np.array([depth, *(measured.sides if measured.physical else [math.nan] * 2)])
            own_unit = own_unit or measured.unit
            for row in measured.rows(item.background):
                row |= item.attributes.of(row["label"])
                place, centroid = (
                    (row.get("frame"), row.get("slice")),
                    (row["centroid-0"], row["centroid-1"]),
                )
                if row["label"] not in tracks:
                    tracks[row["label"]] = Track(sides)
                tracks[row["label"]].add(*place, row["area"], centroid, row.get("class"))
        about: Row = {"image": first.file_name if first.record.frame else sequence.frames.name}
        about["corrected"] = any(item.is_corrected for item in items)
        for label in sorted(tracks):
            yield (
                tracks[label].row(interval)
                | about
                | {
                    "position": first.record.position,
                    "label": label,
                    "parent": summary.parents.get(label),
                    "unit": own_unit,
                    "time_unit": interval and time_unit,
                }
            )


def _cell(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return f"{value:.10g}" if math.isfinite(value) else None
