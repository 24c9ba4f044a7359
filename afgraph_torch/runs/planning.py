"""What a run still has to segment, given what its folder holds."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ..io.identity import fingerprint
from .context import RunContext
from .label_files import LabelFile, pack_keys
from .masks import MirrorFolder
from .migration import find_misread, migrate_pack_keys
from .moves import find_moved
from .naming import result_names, shard_names
from .records import Frame, Record
from .sequences import frame_tasks
from .sources import Found, Source
from .streaming import failure_message
from .tasks import READER, Task

_INPUTS = ("input", "fingerprint", "mask", "labels", "level", "frame", "pack", "member", "sidecars")


class Pending(NamedTuple):
    """The work of one run.

    Attributes:
        tasks: the images whose labels are missing, damaged or out of date.
        shard_sizes: how many images each archive has, by the name of its results.
        done: how many others there are.
    """

    tasks: list[Task]
    shard_sizes: dict[str, int]
    done: int


def plan_run(found: Found, run: RunContext) -> Pending:
    """Name every image's results, and forget those that no longer have an image."""
    records, settings = run.records, run.settings
    shards = _forget_outdated(found, run)
    sources = [_in_shard(x, shards[x.member.archive]) if x.member else x for x in found.sources]
    names = result_names(sources, {x.input: x.input_name for x in records.values()})
    keys = pack_keys(sources) if settings.pack else {}
    masks, labels = (None if x is None else MirrorFolder(x) for x in (found.masks, found.labels))
    tasks = [
        Task(
            source.path,
            name,
            masks.find(given) if masks else None,
            settings.level,
            source.member,
            source.shard,
            keys.get(source.path),
            axes=settings.axes,
            labels=labels.find(given) if labels else None,
        )
        for given, source, name in zip(found.sources, sources, names, strict=True)
    ]
    if settings.stack:
        tasks = list(_frames_of(tasks, run))
    if settings.pack:
        migrate_pack_keys(tasks, run)
    pending, unchecked = [], []
    for task in tasks:
        record = records.get(task.name)
        if record is None or not _is_current(task, record, run):
            pending.append(task)
        elif record.reader != READER:
            unchecked.append(task)
    if misread := find_misread(unchecked, run):
        misread.update(pending)
        pending = [task for task in tasks if task in misread]
    sizes = Counter(task.shard for task in tasks if task.shard)
    return Pending(pending, dict(sizes), len(tasks) - len(pending))


def _forget_outdated(found: Found, run: RunContext) -> dict[str, str]:
    """Forget the results of inputs that have moved, and those that their archive no longer backs.

    Returns:
        The name of each archive's results, by its path.
    """
    listed = {source.path for source in found.sources} if run.records else set()
    states = {path: fingerprint(path) for path in found.archives}
    gone, names_by_file = dict[str, Record](), defaultdict[str, list[str]](list)
    shards_taken, outdated, known = defaultdict(list), set(), set()
    for record in run.records.values():
        if record.input in listed:
            known.add(record.input)
        elif record.error and not (record.member or os.path.isfile(record.file) or record.frame):
            outdated.add(record.name)  # it has neither a file nor results
        elif record.file in gone or not os.path.lexists(record.file):
            gone.setdefault(record.file, record)
            names_by_file[record.file].append(record.name)
        if record.member:
            shards_taken[record.file, _shard_of(record)].append(record.name)
            if now := states.get(record.file):
                # An archive that failed may be as it was: a library or a permission may be missing.
                before = record.fingerprint or []
                is_lost = found.archives[record.file] and (
                    now != before or record.input not in listed
                )
                if is_lost or now[:2] != before[:2]:
                    outdated.add(record.name)
    moved = find_moved(list(gone.values()), (x for x in found.sources if x.path not in known))
    outdated.update(name for path in moved for name in names_by_file[path])
    wanted = {x.member.archive: x.shard for x in found.sources if x.member and x.shard}
    shards = shard_names(wanted, [pair for pair in shards_taken if pair[0] not in moved])
    for (archive, shard), names in shards_taken.items():
        if shards.get(archive, shard) != shard:
            outdated.update(names)
    run.records.remove(sorted(outdated))
    return shards


def _shard_of(record: Record) -> str:
    if record.shard or record.pack:
        return record.shard or (record.pack or [""])[0]
    depth = record.input.removeprefix(record.file).count("/")
    return "/".join(record.name.split("/")[:-depth])


def _in_shard(source: Source, shard: str) -> Source:
    inside = source.relative.removeprefix(f"{source.shard}/")
    return source._replace(relative=f"{shard}/{inside}", shard=shard)


def _frames_of(stacks: Iterable[Task], run: RunContext) -> Iterator[Task]:
    """Make a task for each frame, and forget the frames that a changed file no longer has."""
    earlier, notes = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for record in run.records.values():
        earlier[record.input_name].append(record.name)
    for stack in stacks:
        if stack.member:
            raise ValueError(f"--stack reads files on disk; unpack {stack.member.archive}")
        try:
            tasks, assumed = frame_tasks(stack, run.options.highest_band)
        except (OSError, ValueError) as error:
            if any(keeps_its_labels(run.records[name], error) for name in earlier[stack.name]):
                run.report.fail(f"{failure_message(stack.path, error)}; its labels are kept")
                continue
            # Its only task then fails in its turn, with the cause.
            tasks, assumed = (
                [stack._replace(name=f"{stack.name}/t0000", frame=Frame(stack.name, 0, 2))],
                [],
            )
        for note in assumed:
            notes[note].append(stack.path)
        run.records.remove({*earlier[stack.name]} - {task.name for task in tasks})
        yield from tasks
    for note, paths in notes.items():
        if not (run.settings.link in ("time", "z") and "--link" in note):
            run.report.mention(paths, f"where {note}")


def keeps_its_labels(record: Record | None, error: Exception) -> bool:
    """Whether an input that cannot be read now is not known to differ from its earlier labels."""
    if record is None or record.error:
        return False
    now = fingerprint(record.file)
    return now is None or isinstance(error, OSError) or now[:2] == (record.fingerprint or [])[:2]


def _is_current(task: Task, record: Record, run: RunContext) -> bool:
    now = task.record()
    if record.error or any(getattr(record, name) != getattr(now, name) for name in _INPUTS):
        return False
    if any(fingerprint(path) != before for path, before in record.other_files):
        return False
    return has_its_files(record, run)


def has_its_files(record: Record, run: RunContext) -> bool:
    files = record.files.items()
    return all(LabelFile.of(run.folder.path, record, x).size() == size for x, size in files)
