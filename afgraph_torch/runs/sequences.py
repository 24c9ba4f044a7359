"""The sequences of a run with `--stack` or `--link`: a file's frames, or a folder's files.

Each frame is an ordinary task, whose labels go to the journal. So a run resumes at any frame, and
ranks share the frames of one stack. The export `link` then links them and writes `labels/`.
"""

import os
import posixpath
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import TYPE_CHECKING, NamedTuple

from ..io.file_sequences import is_time_point, split_into_series
from ..io.names import CAMERA_RAW, relative_names
from ..wording import counted
from .records import Frame, Record
from .tasks import Task

if TYPE_CHECKING:
    from ..io.stacks import Stack

_LISTED = 3  # sequences that a note names


class FrameSequence(NamedTuple):
    """Frames that are linked, or gathered into one file.

    Attributes:
        name: that of a stack's results; or a folder's name, with the pattern of its files' names if
            it holds several sequences.
        frames: the names of its records, in order.
        axes: the lengths of "T" and "Z", as the names of files show them. Empty for a stack.
        description: how files were taken to form it.
    """

    name: str
    frames: list[str]
    axes: dict[str, int]
    description: str = ""


def frame_tasks(task: Task, bands: int) -> tuple[list[Task], list[str]]:
    """Make a task for each frame of a file, and say what was assumed of its axes."""
    if PurePath(task.path).suffix.lower() in CAMERA_RAW:
        return [task._replace(name=f"{task.name}/t0000", frame=Frame(task.name, 0, 1))], []
    first, tasks = task.frames(bands), []
    positions = range(first.n_positions) if first.n_positions > 1 else [None]
    for own in (task._replace(position=position) for position in positions):
        stack = own.frames(bands)
        name = task.name if own.position is None else f"{task.name}/p{own.position:04}"
        as_stated, count = _as_stated(own, stack), stack.header.count
        for number in range(count):
            place = stack.header.place_of(number) if count > 1 else {"T": 0}
            parts = (f"{'z' if axis == 'Z' else 't'}{place[axis]:04}" for axis in sorted(place))
            frame, plane = Frame(name, number, count), _plane(as_stated, number)
            tasks.append(own._replace(name=f"{name}/{'_'.join(parts)}", frame=frame, plane=plane))
    apart = ["each of its stage positions is a stack of its own"] if first.n_positions > 1 else []
    return tasks, [*first.notes, *apart]


def _as_stated(task: Task, stack: "Stack") -> "Stack":
    """Open the stack as QuPath and ImageJ do, which know nothing of `--axes`."""
    with suppress(ValueError, IndexError):
        plain = task._replace(axes=None).frames(1) if task.axes else stack
        return plain if plain.header.count == stack.header.count else stack
    return stack


def _plane(stack: "Stack", number: int) -> tuple[int, int, int]:
    place = stack.header.place_of(number) if stack.header.axes else {}
    is_hyperstack = len(place) > 1 or stack.n_channel_pages > 1
    return place.get("Z", 0), place.get("T", place.get("I", 0)), int(is_hyperstack)


def sequences_of(records: Iterable[Record], link: str | None) -> list[FrameSequence]:
    """Group a run's records. A stack's frames are in the file's order."""
    stacks, folders = defaultdict(list), defaultdict(list)
    for record in records:
        if record.frame is not None:
            stacks[record.frame.stack].append((record.frame.number, record.name))
            continue
        path, shown = PurePath(record.input), posixpath.dirname(record.name)
        folder, stem = path.parent, path.stem.removesuffix(".ome")
        if is_time_point(folder.name):
            folder, stem, shown = folder.parent, f"{folder.name}_{stem}", posixpath.dirname(shown)
        folders[folder].append(_File(record.name, stem, shown, record.file, record.size))
    found = [FrameSequence(x, [name for _, name in sorted(own)], {}) for x, own in stacks.items()]
    titles = [files[0].shown or folder.name for folder, files in folders.items()]
    counts = Counter(titles)
    in_full = relative_names([folder / "x" for folder in folders])
    for files, title, full in zip(folders.values(), titles, in_full, strict=True):
        found += _in_folder(files, title if counts[title] == 1 else str(full.parent), link)
    return _with_distinct_names(found)


class _File(NamedTuple):
    name: str
    stem: str
    shown: str  # its folder, as the run's results call it
    path: str
    size: tuple[int, int]


def _in_folder(files: list[_File], title: str, link: str | None) -> Iterator[FrameSequence]:
    """A file of another size leaves its sequence once it is deleted, so linking can go on."""
    there = {x.size for x in files if os.path.lexists(x.path)} - {(0, 0)}
    odd = [x for x in files if len(there) == 1 and x.size not in (*there, (0, 0))]
    if len(odd) > len(files) / 2:
        odd = []
    for each in odd:
        yield FrameSequence(f"{title}/{each.stem}", [each.name], {"T": 1}, f"{each.stem} alone")
    files = [each for each in files if each not in odd]
    series = split_into_series([each.stem for each in files], link in ("time", "z"))
    for members, pattern, axes, is_ambiguous in series:
        if len(axes) == 1:
            axes = {{"time": "T", "z": "Z"}.get(link or "", next(iter(axes))): len(members)}
        along = " of ".join(counted(n, "time" if x == "T" else "slice") for x, n in axes.items())
        doubt = ", though more than one number changes" if is_ambiguous else ""
        name = title if len(series) == 1 else f"{title}/{pattern}"
        yield FrameSequence(
            name, [files[n].name for n in members], axes, f"{title}/{pattern} as {along}{doubt}"
        )


def _with_distinct_names(sequences: list[FrameSequence]) -> list[FrameSequence]:
    seen = Counter[str]()
    for place, each in enumerate(sequences):
        seen[each.name] += 1
        if seen[each.name] > 1:
            sequences[place] = each._replace(name=f"{each.name}~{seen[each.name]}")
    return sequences


def describe_sequences(sequences: list[FrameSequence], is_stack: bool) -> Iterator[str]:
    """Say how frames were grouped for linking, where the user may have meant otherwise."""
    lone = sum(len(each.frames) == 1 for each in sequences)
    if is_stack:
        if lone > 1:
            yield f"{lone} files have a single frame; to link those, leave out --stack"
        return
    if lone == len(sequences) > 0:
        yield (
            "nothing was linked, since each folder, channel or well has a single file; "
            "--link time or --link z links a folder's files whatever their names are"
        )
    elif sequences:
        listed = "; ".join(each.description for each in sequences[:_LISTED])
        more = f"; and {len(sequences) - _LISTED} more" if len(sequences) > _LISTED else ""
        apart = ". Each channel, well or position is a sequence of its own" if sequences[1:] else ""
        yield f"Linked by their names: {listed}{more}{apart}. --link time or --link z sets the axis"
