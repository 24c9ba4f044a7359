"""From a sequence's frames in the journal to its files under `labels/`, linked if need be."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...engine.threads import stop_if_cancelled
from ...io.label_stacks import write_label_stack
from ...io.labels import write_labels
from ...io.pyramids import open_level
from ...io.raster import Origin
from ...io.stacks import StackHeader
from ...regions.linking.linker import Linker
from ...regions.linking.segments import Segments
from .journal import Record, Records, fingerprint
from .label_files import LabelFile
from .links import FrameLinks, Summary, links_file
from .outputs import Outputs
from .sequences import Sequence, label_file, summary_file
from .streaming import failure_message
from .tasks import Task

_MAX_PLAIN_TIFF_BYTES = 3e9  # of the frames' own files, which leaves room for larger labels


@dataclass
class Gathering:
    """One cut of one sequence. A frame that has failed is all -1, and so a gap."""

    folder: Path
    outputs: Outputs
    bands: int
    records: Records
    sequence: Sequence
    cut: str

    def run(self) -> str | None:
        """Unless its files are there and current. If it fails, it leaves them and says why."""
        first = self.records[self.sequence.frames[0]]
        summary = summary_file(first, self.cut)
        stamp = self._stamp()
        with suppress(OSError, ValueError):
            if Summary.load(self.folder / summary).stamp == self._with_results(stamp):
                return None
        try:
            (self.folder / summary).unlink(missing_ok=True)
            if all(record["error"] for record in self._records()):
                self._remove_results()
                return None
            self._check()
            parents = self._link(summary)
            self._write()
        except (OSError, ValueError) as error:
            source = first["input"] if self.outputs.stack else Path(first["input"]).parent
            return failure_message(source, error)
        depth = self.header.spacing.depth
        Summary(self._with_results(stamp), parents, depth).save(self.folder / summary)
        return None

    @cached_property
    def header(self) -> StackHeader:
        """With its axes as `--link` takes them."""
        header, first = StackHeader({"I": len(self.sequence.frames)}), next(self._records())
        if self.outputs.stack:
            header = StackHeader({})
            if first["frame"][2] > 1:
                (task := Task.of(first)).check_unchanged()
                header = task.frames(self.bands).header
        if len(header.axes) != 1:
            return header
        ((axis, length),) = header.axes.items()
        axis = {"time": "T", "z": "Z"}.get(self.outputs.link or "", "Z" if axis == "Z" else "T")
        return header._replace(axes={axis: length})

    def _records(self) -> Iterator[Record]:
        return (self.records[name] for name in self.sequence.frames)

    def _own_file(self, record: Record) -> LabelFile:
        return LabelFile.of_cut(self.folder, record, self.cut)

    def _results(self) -> Iterator[Path]:
        for record in self._records():
            yield self.folder / links_file(f"{self.cut}{record['name']}")
            yield self.folder / label_file(record, self.cut, self.outputs)

    def _remove_results(self) -> None:
        for path in self._results():
            path.unlink(missing_ok=True)

    def _stamp(self) -> str:
        digest = hashlib.sha256(repr(self.outputs.link).encode())
        for record in self._records():
            own = record["error"] or self._own_file(record).stamp()
            digest.update(json.dumps([record["name"], own]).encode())
        return digest.hexdigest()[:16]

    def _with_results(self, stamp: str) -> str:
        """It changes if a result goes missing, or has another size."""
        sizes = ((fingerprint(path) or [-1])[0] for path in self._results())
        return f"{stamp} {sum(sizes)}"

    def _check(self) -> None:
        first = self._first_sound()
        for record in self._records():
            if not record["error"] and _size(record) != _size(first):
                sizes = (
                    f"{Path(x['input']).name} is {x['width']} x {x['height']}"
                    for x in (first, record)
                )
                raise ValueError(f"{', but '.join(sizes)}; only frames of one size can be linked")
        if len(self.sequence.frames) != self.header.count:
            raise ValueError("some of its frames are not segmented yet; name it as an input again")

    def _first_sound(self) -> Record:
        return next(record for record in self._records() if not record["error"])

    def _labels(self, record: Record) -> np.ndarray:
        stop_if_cancelled()
        if record["error"]:
            return np.full(_size(self._first_sound()), -1)
        return self._own_file(record).read()

    def _link(self, summary: str) -> dict[int, int]:
        """Write each frame's links, and return the parents. One volume at a time is in memory."""
        axes, first_label = self.header.axes, int(bool(self.outputs.examples))
        order = np.arange(self.header.count).reshape(tuple(axes.values()))
        order = (order.T if list(axes) == ["Z", "T"] else order).reshape(axes.get("T", 1), -1)
        in_time = Linker(True, first_label)
        for time, numbers in enumerate(order):
            records = [self.records[self.sequence.frames[number]] for number in numbers]
            tables: list[np.ndarray | None] = [None] * len(records)
            if self.outputs.link:
                tables = [*self._linked(records, in_time if "T" in axes else None, first_label)]
            for depth, (record, table) in enumerate(zip(records, tables, strict=True)):
                place = time if "T" in axes else None, depth if "Z" in axes else None
                links = FrameLinks(summary, *place, table)
                links.save(self.folder / links_file(f"{self.cut}{record['name']}"))
        return in_time.parents

    def _linked(
        self, records: list[Record], in_time: Linker | None, first_label: int
    ) -> list[np.ndarray]:
        """For each slice of one time, the lasting label of each of its own; then -1."""
        in_depth, tables, volume = Linker(False, first_label), [], []
        for labels in map(self._labels, records):
            tables.append(_table(labels, *in_depth.add(labels)))
            if in_time is not None:
                volume.append(tables[-1][labels])
        if in_time is None:
            return tables
        stacked = np.stack(volume)
        lasting = _table(stacked, *in_time.add(stacked))
        return [lasting[table] for table in tables]

    def _final_labels(self, record: Record) -> np.ndarray:
        table = FrameLinks.load(self.folder / links_file(f"{self.cut}{record['name']}")).table
        return self._labels(record) if table is None else table[self._labels(record)]

    def _write(self) -> None:
        first = self._first_sound()
        if self.header.axes and self.outputs.stack:
            path = self.folder / label_file(first, self.cut, self.outputs)
            origin = Task.of(first).frames(self.bands).origin
            stored = sum(size for record in self._records() for size in record["files"].values())
            pages = map(self._final_labels, self._records())
            write_label_stack(
                path, pages, _size(first), self.header, origin, stored > _MAX_PLAIN_TIFF_BYTES
            )
            return
        for record in self._records():
            path = self.folder / label_file(record, self.cut, self.outputs)
            if record["error"]:
                path.unlink(missing_ok=True)
            else:
                origin = (
                    _origin_of(self._own_file(record).path) if path.suffix == ".tif" else Origin()
                )
                write_labels(path, self._final_labels(record), origin)


def _table(labels: np.ndarray, segments: Segments, lasting: np.ndarray) -> np.ndarray:
    """A background stays 0. The last entry keeps a masked pixel at -1."""
    table = np.zeros(int(labels.max()) + 2, np.int32)
    table[segments.values], table[-1] = lasting, -1
    return table


def _origin_of(labels: Path) -> Origin:
    with open_level(labels) as level:
        return level.origin if level else Origin()


def _size(record: Record) -> tuple[int, int]:
    return record["height"], record["width"]
