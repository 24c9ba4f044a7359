"""What a run still has to do, given what its folder holds."""

import os
from collections.abc import Sequence
from pathlib import Path

from ..presets import Options
from .earlier import read_otherwise
from .journal import Journal, Record
from .label_files import LabelFile, pack_keys
from .masks import find_mask
from .outputs import Outputs
from .sources import Source, result_names
from .tasks import READER, Task


def pending_tasks(
    sources: Sequence[Source],
    masks: Path | None,
    journal: Journal,
    options: Options,
    outputs: Outputs,
) -> list[Task]:
    """Those whose results are missing, damaged or out of date."""
    records = journal.read()
    # A file that is gone gives up its name, so a moved data set replaces its own results.
    taken = {
        x["input"]: x["name"]
        for x in records.values()
        if os.path.lexists(x.get("member", [x["input"]])[0])
    }
    keys = pack_keys(sources) if outputs.pack else {}
    tasks = [
        Task(
            source.path,
            name,
            None if masks is None else find_mask(masks, source),
            outputs.level,
            source.member,
            keys.get(source.path),
        )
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
    return all(
        LabelFile.of(journal.folder, record, x).size() == size
        for x, size in record["files"].items()
    )
