"""What a run still has to do, given what its folder holds."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from ..engine.threads import in_order, thread_pool
from ..images.picture import Picture, load_picture
from ..presets import Options
from .journal import Journal, Record, encode, fingerprint
from .masks import find_mask, read_mask
from .sources import Source, result_names


class Task(NamedTuple):
    """A picture's file, the name of its results, and its mask's file if masks are in use."""

    path: str
    name: str
    mask: str | None = None

    def inputs(self) -> Record:
        """The part of a record that shows whether the inputs are still the same."""
        record: Record = {"name": self.name, "input": self.path}
        if self.mask is not None:
            record["mask"] = [self.mask, fingerprint(self.mask)]
        return record | {"fingerprint": fingerprint(self.path)}

    def read(self, options: Options) -> Picture:
        return load_picture(self.path, self.mask and read_mask(self.mask), options)


def reading_of(picture: Picture) -> Record:
    """The part of a record that says how the picture was read."""
    ranges = [list(pair) for pair in picture.ranges]
    record: Record = {"range": ranges[0] if len(ranges) == 1 else ranges}
    if picture.origin.unread_frames:
        record["unread_frames"] = picture.origin.unread_frames
    return record


def pending_tasks(
    sources: Sequence[Source], masks: Path | None, journal: Journal, options: Options
) -> list[Task]:
    """Those whose results are missing, damaged or out of date."""
    records = journal.read()
    taken = {record["input"]: name for name, record in records.items()}
    # A file that is gone gives up its name, so a moved data set replaces its own results.
    taken = {path: name for path, name in taken.items() if os.path.lexists(path)}
    tasks = [
        Task(source.path, name, None if masks is None else find_mask(masks, source.relative))
        for source, name in zip(sources, result_names(sources, taken), strict=True)
    ]
    done = {task for task in tasks if _is_current(task, records.get(task.name), journal)}
    unchecked = [task for task in tasks if task in done and "range" not in records[task.name]]
    if unchecked:
        done -= _read_otherwise(unchecked, records, journal, options)
    return [task for task in tasks if task not in done]


def _is_current(task: Task, record: Record | None, journal: Journal) -> bool:
    if record is None or record["error"] or record | task.inputs() != record:
        return False
    sizes = ((fingerprint(journal.folder / name), size) for name, size in record["files"].items())
    return all(found and found[0] == size for found, size in sizes)


def _read_otherwise(
    tasks: Sequence[Task], records: dict[str, Record], journal: Journal, options: Options
) -> set[Task]:
    """Among results of release 1.0.0, those whose pictures are now read differently.

    The others get their range recorded, so each is read only this once.
    """

    def check(task: Task) -> Record | None:
        try:
            picture = task.read(options)
        except (ValueError, OSError):
            return None  # it fails in its turn, by name
        return None if picture.origin.revised else records[task.name] | reading_of(picture)

    changed = set()
    with thread_pool(options.workers) as pool, journal.open(journal.next_number(), 0) as file:
        checked = in_order(check, tasks, pool, lambda: 16)
        bar = tqdm(checked, "checking earlier results", len(tasks), disable=None)
        for task, record in zip(tasks, bar, strict=True):
            if record is None:
                changed.add(task)
            else:
                file.write(encode(record))
    if changed:
        print(
            f"afgraph: redoing {len(changed)} of {len(tasks)} results of an earlier release, "
            "whose ranges, bands or nodata are now read differently",
            file=sys.stderr,
        )
    return changed
