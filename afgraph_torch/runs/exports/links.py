"""From a sequence's frames in the journal to its files under `labels/`, linked if need be."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...engine.threads import stop_if_cancelled
from ...io.labels import write_labels
from ...io.raster import Origin
from ..context import Item, ItemSequence, RunContext
from ..options import RunOptions
from ..side_files import FrameLinks, Summary, links_file
from .protocol import Export

if TYPE_CHECKING:
    from ...io.stacks import StackHeader
    from ...regions.linking.linker import Linker

_MAX_PLAIN_TIFF_BYTES = 3e9  # of the frames' own files, which leaves room for larger labels


@dataclass(frozen=True)
class Links(Export):
    """Writes a sequence's `Summary`, each frame's `FrameLinks`, and the final labels.

    A frame that has failed is all -1, and so a gap.
    """

    link: str | None

    name, flag, title = "link", "--stack or --link", "new labels"
    depends_on, version = (), 2  # 2 adds the interval and the units to the summary

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        return [cls(run.settings.link)] if run.settings.in_sequences else []

    def sequence_files(self, sequence: ItemSequence) -> Sequence[str]:
        items, settings = list(sequence), sequence.run.settings
        first = items[0].record
        if not (sound := [item for item in items if not item.record.error]):
            return []
        stem = f"{sequence.cut}{first.frame.stack if first.frame else first.name}"
        labels = [stem] if settings.stack else [item.name for item in sound]
        return [
            f"journal/sequences/{stem}.json",
            *(links_file(item.name) for item in items),
            *(f"labels/{name}.{settings.format}" for name in labels),
        ]

    def write_sequence(self, sequence: ItemSequence, paths: Sequence[Path]) -> None:
        from ...io.label_stacks import write_label_stack  # it imports tifffile

        items, names = list(sequence), self.sequence_files(sequence)
        sound = _checked(items)
        size, label_paths = sound[0].record.size, paths[1 + len(items) :]
        header, origin, has_true_interval = self._header(sequence, sound[0], names[-1])
        if len(items) != header.count:
            raise ValueError("some of its frames are not segmented yet; name it as an input again")

        def own_labels(item: Item) -> np.ndarray:
            stop_if_cancelled()
            return np.full(size, -1) if item.record.error else item.label_file.read()

        def final_labels(number: int) -> np.ndarray:
            labels, table = own_labels(items[number]), FrameLinks.load(paths[1 + number]).table
            return labels if table is None else table[labels]

        axes, first_label = header.axes, int(sequence.run.settings.has_background)
        order = np.arange(header.count).reshape(tuple(axes.values()))
        order = (order.T if list(axes) == ["Z", "T"] else order).reshape(axes.get("T", 1), -1)
        in_time = _linker(True, first_label) if self.link and "T" in axes else None
        for time, numbers in enumerate(order):  # one volume at a time is in memory
            slices = (own_labels(items[number]) for number in numbers)
            tables = _linked(slices, in_time, first_label) if self.link else [None] * len(numbers)
            for depth, (number, table) in enumerate(zip(numbers, tables, strict=True)):
                place = time if "T" in axes else None, depth if "Z" in axes else None
                FrameLinks(names[0], *place, table).save(paths[1 + number])

        if sequence.run.settings.stack and axes:
            is_big = sum(sum(x.record.files.values()) for x in items) > _MAX_PLAIN_TIFF_BYTES
            pages = map(final_labels, range(len(items)))
            write_label_stack(label_paths[0], pages, size, header, origin, is_big)
        else:
            numbered = [pair for pair in enumerate(items) if not pair[1].record.error]
            for (number, item), path in zip(numbered, label_paths, strict=True):
                own = item.label_file.origin() if path.suffix == ".tif" else Origin()
                write_labels(path, final_labels(number), own)
        step, interval, time_unit = header.spacing
        unit = origin.pixel_size.unit if origin.pixel_size else ""
        timing = (interval, time_unit) if has_true_interval else (None, "")
        Summary(in_time.parents if in_time else {}, step, unit, *timing).save(paths[0])

    def _header(
        self, sequence: ItemSequence, first: Item, label_file: str
    ) -> "tuple[StackHeader, Origin, bool]":
        """Find the axes as `--link` takes them, the origin, and whether an interval is true.

        A stack that has been deleted since has left all that in its labels.
        """
        from ...io.stacks import Stack, StackHeader

        task, earlier = first.task, sequence.run.folder.path / label_file
        if not task.is_frame:
            return StackHeader(sequence.frames.axes), Origin(), False
        task.check_unchanged()
        if os.path.exists(task.path) or not earlier.exists():
            stack: Stack = task.frames(sequence.run.options.highest_band)
        else:
            stack = Stack(str(earlier))
        header = stack.header
        if len(header.axes) == 1:
            ((axis, length),) = header.axes.items()
            axis = {"time": "T", "z": "Z"}.get(self.link or "", "Z" if axis == "Z" else "T")
            header = header._replace(axes={axis: length})
        is_animation = stack.is_animation or task.path.lower().endswith((".gif", "png", ".webp"))
        return header, stack.origin, not is_animation


def _checked(items: Sequence[Item]) -> list[Item]:
    """Return the frames that have labels, if they are of one size."""
    sound = [item for item in items if not item.record.error]
    for item in sound:
        if item.record.size != sound[0].record.size:
            records = sound[0].record, item.record
            sizes = (f"{Path(x.input).name} is {x.width} x {x.height}" for x in records)
            raise ValueError(
                f"{', but '.join(sizes)}; only frames of one size can be linked, "
                "so move the odd file away"
            )
    return sound


def _linker(in_time: bool, first_label: int) -> "Linker":
    from ...regions.linking.linker import Linker  # it imports SciPy

    return Linker(in_time, first_label)


def _linked(
    slices: Iterator[np.ndarray], in_time: "Linker | None", first_label: int
) -> Sequence[np.ndarray | None]:
    """For each slice of one time, find the lasting label of each of its own; then -1."""
    in_depth, tables, volume = _linker(False, first_label), [], []
    for labels in slices:
        tables.append(_table(labels, in_depth))
        if in_time is not None:
            volume.append(tables[-1][labels])
    if in_time is None:
        return tables
    lasting = _table(np.stack(volume), in_time)
    return [lasting[table] for table in tables]


def _table(labels: np.ndarray, linker: "Linker") -> np.ndarray:
    """A background stays 0. The last entry keeps a masked pixel at -1."""
    segments, lasting = linker.add(labels)
    table = np.zeros(int(labels.max()) + 2, np.int32)
    table[segments.values], table[-1] = lasting, -1
    return table
