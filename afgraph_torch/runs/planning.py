"""What a run still has to do, given what its folder holds."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..presets import Options
from .earlier import read_otherwise
from .journal import Journal, Record, fingerprint
from .masks import find_mask
from .sources import Source, result_names
from .tasks import READER, Task


def pending_tasks(
    sources: Sequence[Source], masks: Path | None, journal: Journal, options: Options, level: int
) -> list[Task]:
    """Those whose results are missing, damaged or out of date."""
    records = journal.read()
    taken = {record["input"]: name for name, record in records.items()}
    # A file that is gone gives up its name, so a moved data set replaces its own results.
    taken = {path: name for path, name in taken.items() if os.path.lexists(path)}
    tasks = [
        Task(source.path, name, None if masks is None else find_mask(masks, source), level)
        for source, name in zip(sources, result_names(sources, taken), strict=True)
    ]
    done = {task for task in tasks if _is_current(task, records.get(task.name), journal)}
    unchecked = [
        task for task in tasks if task in done and records[task.name].get("reader") != READER
    ]
    if unchecked:
        done -= read_otherwise(unchecked, records, journal, options)
    return [task for task in tasks if task not in done]


def _is_current(task: Task, record: Record | None, journal: Journal) -> bool:
    if record is None or record["error"]:
        return False
    inputs = {"sidecars": None} | task.inputs()
    if any(record.get(name) != value for name, value in inputs.items()):
        return False
    sizes = ((fingerprint(journal.folder / name), size) for name, size in record["files"].items())
    return all(found and found[0] == size for found, size in sizes)
