"""A finished run in the viewer: its images by doubt, and their labels as marks to correct."""

import os
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath

import numpy as np

from ...images.tiles import size_of
from ...intensity.ranges import Box
from ...io.annotation_files import MAX_LABEL, Annotation
from ...runs.context import Item
from ...runs.correcting import Revision, opened_revision
from ...runs.corrections import CorrectionIndex, corrections_folder, folder_for, made_on
from ...runs.finished import open_run
from ...runs.folder import JOURNAL_FOLDER
from ...runs.ranks import Ranks
from ...runs.records import Record
from ...runs.sources import Source
from ...runs.summaries import ImageSummary, review_order, summary_file
from ...runs.tasks import Task


class Review:
    """An input is known by its place in `sources`, and a frame by its place in that input.

    Attributes:
        sources: the run's files, with the one that has the most doubtful image first.
        corrections: the labelled folder that the user's edits go to.
        n_failed: how many images have no labels, and are left out.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._run, self._lock = folder, open_run(folder, Ranks()), threading.Lock()
        self.settings, self.classifier = self._run.settings, self._run.runner.classifier
        self.corrections = folder_for(corrections_folder(folder), self.settings)
        self.class_names = self._run.runner.learned.class_names if self._run.runner.learned else ()
        self._read_at = -1
        with closing(self._run.records):
            self._refresh()
            items = [Item(self._run, x, self._run.cuts[0]) for x in self._run.records.values()]
        self.n_failed = len(items) - len(items := [x for x in items if not x.record.error])
        if not items:
            raise ValueError(f"no image of {folder} has labels; see its records.csv")
        summaries = list(self._run.map(_summary_of, items))
        by_input, self._remarks = defaultdict[str, list[Record]](list), dict[str, str]()
        for place, unusual in review_order(summaries):
            record, doubt = items[place].record, summaries[place].doubt
            by_input[record.input].append(record)
            parts = None if doubt is None else f"doubt {doubt:.2f}", unusual
            self._remarks[record.name] = "; ".join(filter(None, parts))
        self.sources = [_source_of(records[0]) for records in by_input.values()]
        self._worst = [records[0].name for records in by_input.values()]
        self._frames = [[x.name for x in sorted(own, key=_place)] for own in by_input.values()]

    def _refresh(self) -> None:
        """Read the records again if a run has changed them."""
        if (now := os.stat(self.folder / JOURNAL_FOLDER).st_mtime_ns) != self._read_at:
            self._run.records.read_new_files()
            self._read_at = now

    def _record(self, name: str) -> Record:
        with self._lock, closing(self._run.records):
            self._refresh()
            if (record := self._run.records.get(name)) is None or record.error:
                raise ValueError(f"{name} has no labels any more; start the viewer again")
            return record

    def frames(self, number: int) -> list[Task]:
        return [Task.of(self._record(name), self.settings.axes) for name in self._frames[number]]

    def worst_frame(self, number: int) -> int:
        return self._frames[number].index(self._worst[number])

    def remark(self, number: int, frame: int) -> str:
        return self._remarks[self._frames[number][frame]]

    @contextmanager
    def _opened(self, number: int, frame: int, box: Box, with_own: bool) -> Iterator[Revision]:
        record, corner = self._record(self._frames[number][frame]), [box[1].start, box[0].start]
        every = made_on(CorrectionIndex(self.corrections).named_after(record), record)
        applied = [x for x in every if with_own or (x.notes["window"] or [0, 0]) != corner]
        with opened_revision(self.folder, record, self.settings, applied) as revision:
            yield revision

    def objects(self, number: int, frame: int, box: Box, with_own: bool = True) -> Annotation:
        """Give the labels that an export would now write; or without this view's own correction."""
        with self._opened(number, frame, box, with_own) as revision:
            labels = revision.window(box)
        if len(values := np.unique(labels[labels > revision.background])) > MAX_LABEL:
            raise ValueError(f"it has over {MAX_LABEL:,} objects, which the viewer cannot edit")
        classes = {place: revision.class_of(x) for place, x in enumerate(values.tolist(), 1)}
        everything = [0, 0, *size_of(box)[::-1]]
        return Annotation(np.searchsorted(values, labels, "right"), classes, [everything])

    def classes(self, number: int, frame: int, box: Box) -> np.ndarray:
        """Give the class numbers from 1 that an export would now write, and 0 where masked."""
        assert self.classifier is not None
        with self._opened(number, frame, box, True) as revision:
            return np.searchsorted(self.classifier.values, revision.window(box), "right")


def _summary_of(item: Item) -> ImageSummary:
    """The report's figures serve if they are no older than the labels."""
    stored, labels = item.run.folder.path / summary_file(item), item.label_file
    with suppress(OSError, ValueError, TypeError):
        if labels.pack or stored.stat().st_mtime_ns >= labels.path.stat().st_mtime_ns:
            return ImageSummary.load(stored)
    with suppress(OSError, ValueError):  # it fails by name when it is opened
        return ImageSummary.of(item.afresh())
    return ImageSummary(0, None, 0, None, ())


def _source_of(record: Record) -> Source:
    return Source(
        record.input, record.input_name + PurePath(record.input).suffix, member=record.member
    )


def _place(record: Record) -> tuple[int, int]:
    return record.position or 0, record.frame.number if record.frame else 0
