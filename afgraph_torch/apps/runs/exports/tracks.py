"""`tracks.csv`: a row for each linked object. One sequence's objects are in memory at a time."""

import math
import posixpath
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import numpy as np

from ....io.writing import write_csv
from ..journal import Record
from ..links import FrameLinks, Summary
from .cuts import Cut, file_names, summary_name
from .measuring import Measurer

_COLUMNS = ["image", "label", "parent", "class", "first_frame", "last_frame", "first_slice"]
_COLUMNS += [
    "last_slice",
    "volume",
    "path_length",
    "physical_volume",
    "physical_path_length",
    "unit",
]


@dataclass
class _Track:
    """It takes one object's rows of `regions.csv`, time after time.

    Attributes:
        sides: of a voxel, from its depth to its width; NaN where that is not known.
        paths: the lengths of its centroid's steps so far: in pixels, and by `sides`.
    """

    sides: np.ndarray
    unit: str
    facts: dict[str, Any] = field(default_factory=dict)
    classes: Counter[Any] = field(default_factory=Counter)
    voxels: int = 0
    times: int = 0
    paths: np.ndarray = field(default_factory=lambda: np.zeros(2))
    _sums: np.ndarray = field(default_factory=lambda: np.zeros(4))  # of this time: area, z, y, x
    _centre: np.ndarray | None = None

    def add(self, row: dict[str, Any]) -> None:
        if row.get("frame") != self.facts.get("last_frame") and self.voxels:
            self._end_time()
        for axis in ("frame", "slice"):
            if axis in row:
                self.facts[f"first_{axis}"] = min(
                    self.facts.get(f"first_{axis}", math.inf), row[axis]
                )
                self.facts[f"last_{axis}"] = max(self.facts.get(f"last_{axis}", 0), row[axis])
        self.facts |= {"label": row["label"], "parent": row.get("parent")}
        self.classes[row.get("class")] += row["area"]
        self.voxels += row["area"]
        self._sums += row["area"] * np.array(
            [1, row.get("slice", 0), row["centroid-0"], row["centroid-1"]]
        )

    def _end_time(self) -> None:
        centre = self._sums[1:] / self._sums[0]
        if self._centre is not None:
            step = centre - self._centre
            self.paths += np.linalg.norm(
                [step, np.where(step, step * self.sides, 0 * self.sides[1])], axis=1
            )
        self._centre, self._sums, self.times = centre, np.zeros(4), self.times + 1

    def row(self) -> dict[str, Any]:
        self._end_time()
        sizes: dict[str, float] = {}
        if "last_slice" in self.facts:
            volume = self.voxels / self.times
            sizes |= {"volume": volume, "physical_volume": volume * self.sides.prod()}
        if "last_frame" in self.facts:
            known = 0 * self.sides[1]  # NaN without a scale, even for a path of no steps
            sizes |= {"path_length": self.paths[0], "physical_path_length": self.paths[1] + known}
        numbers = {name: f"{x:.10g}" for name, x in sizes.items() if math.isfinite(x)}
        return (
            self.facts | numbers | {"class": self.classes.most_common(1)[0][0], "unit": self.unit}
        )


def write_tracks(
    measurer: Measurer, records: Sequence[Record], cut: str, with_classes: bool
) -> None:
    """Of the frames that `measurer` has measured. `cut` is their folder under `labels/`."""
    folder, sequences = measurer.folder, defaultdict(list)
    for number, (name, record) in enumerate(zip(file_names(records), records, strict=True)):
        if (path := Cut.of(record, cut, folder).links) is not None:
            links = FrameLinks.load(path)
            parent = posixpath.dirname(name) or PurePath(record["input"]).parent.name
            source = name if "frame" in record else parent
            sequences[source, links.summary].append((links.frame or 0, links.slice or 0, number))

    def rows() -> Iterator[Sequence[Any]]:
        yield _COLUMNS
        for (source, summary), frames in sequences.items():
            given, tracks = measurer.pixel_size, dict[int, _Track]()
            depth = Summary.load(folder / summary).depth if given is None else given.depth
            for *_, number in sorted(frames):
                own = Cut.of(records[number], cut, folder)
                if (measured := measurer.stored(own)) is None:
                    continue
                sides = np.array([depth or math.nan, *(measured.sides or [math.nan] * 2)])
                attributes = own.attributes(folder, with_classes)
                for row in measured.rows(False, attributes.first_label):
                    row |= attributes.of(row["label"])
                    if row["label"] not in tracks:
                        tracks[row["label"]] = _Track(sides, measured.unit)
                    tracks[row["label"]].add(row)
            for label in sorted(tracks):
                row = tracks[label].row() | {"image": source}
                yield [row.get(column) for column in _COLUMNS]

    write_csv(folder / summary_name("tracks", cut, "csv"), rows())
