"""The sequences of a run with `--stack` or `--link`: a file's frames, or a folder's files.

Each frame is an ordinary task, whose labels go to the journal. So a run resumes at any frame, and
ranks share the frames of one stack. `gathering` then links them and writes `labels/`.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import PurePath, PurePosixPath
from typing import NamedTuple

from ...io.names import CAMERA_RAW
from .journal import SEQUENCES, Record, Records
from .links import links_file
from .outputs import Outputs
from .tasks import Frame, Task, name_of_input


class Sequence(NamedTuple):
    """The names of its frames' records, in order. `name` is that of a stack, or of a folder."""

    name: str
    frames: list[str]


def frame_tasks(task: Task, bands: int) -> list[Task]:
    """One for each frame. A file that cannot be opened has one, which then fails with the cause."""
    if task.member:
        raise ValueError(f"--stack reads files on disk; unpack {task.member.archive}")
    try:
        header = (
            None if PurePath(task.path).suffix.lower() in CAMERA_RAW else task.frames(bands).header
        )
    except (OSError, ValueError):
        return [task._replace(name=f"{task.name}/t0000", frame=Frame(task.name, 0, 2))]
    total, tasks = header.count if header else 1, []
    for number in range(total):
        place = header.place_of(number) if header and total > 1 else {"T": 0}
        parts = (f"{'z' if axis == 'Z' else 't'}{place[axis]:04}" for axis in sorted(place))
        name = f"{task.name}/{'_'.join(parts)}"
        tasks.append(task._replace(name=name, frame=Frame(task.name, number, total)))
    return tasks


def sequences_of(records: Records) -> list[Sequence]:
    """A stack's frames are in the file's order, and a folder's files in natural order."""
    members = defaultdict[tuple[str, str], list[tuple[tuple[object, ...], str]]](list)
    for name, record in records.items():
        if "frame" in record:
            members[name_of_input(record), ""].append(((record["frame"][1],), name))
        else:
            path = PurePath(record["input"])
            members[_folder_of(name), str(path.parent)].append((_natural(path.name), name))
    return [Sequence(name, [x for _, x in sorted(own)]) for (name, _), own in members.items()]


def _folder_of(name: str) -> str:
    return str(PurePosixPath(name).parent)


def _natural(name: str) -> tuple[object, ...]:
    """`t2` before `t10`."""
    parts = re.split(r"(\d+)", name.lower())
    return tuple(int(part) if place % 2 else part for place, part in enumerate(parts))


def label_file(record: Record, cut: str, outputs: Outputs) -> str:
    """The file under the run's folder that its final labels are in."""
    return f"labels/{cut}{name_of_input(record)}.{'tif' if outputs.stack else outputs.format}"


def summary_file(first: Record, cut: str) -> str:
    """That of the sequence which starts with that record."""
    return f"{SEQUENCES}/{cut}{name_of_input(first)}.json"


def gathered_files(record: Record, outputs: Outputs) -> Iterable[str]:
    """What is to be removed with the record, besides its own files."""
    for cut in outputs.folders:
        yield from (label_file(record, cut, outputs), summary_file(record, cut))
        yield links_file(f"{cut}{record['name']}")
