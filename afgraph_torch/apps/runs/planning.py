"""What a run still has to do, given what its folder holds."""

import os
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from ...presets import Options
from .journal import Journal, Record, Records, checksum, cut_name, fingerprint
from .label_files import LabelFile, pack_keys
from .masks import find_mask
from .migration import find_misread, migrate_pack_keys
from .naming import result_names, shard_names
from .outputs import Outputs
from .sequences import frame_tasks
from .sources import Found, Source
from .tasks import READER, Task, file_of, name_of_input


class Pending(NamedTuple):
    """The work of one run.

    Attributes:
        tasks: the images whose labels are missing, damaged or out of date.
        shard_sizes: how many images each archive has, by the name of its results.
        done: how many others there are.
        removed: how many results were removed, since their archives have changed.
    """

    tasks: list[Task]
    shard_sizes: dict[str, int]
    done: int
    removed: int


def plan_run(found: Found, journal: Journal, options: Options, outputs: Outputs) -> Pending:
    """Name every image's results, and remove those that no longer have an image."""
    records = journal.read()
    moved, shards_taken, outdated = _survey(records, found)
    wanted = {x.member.archive: x.shard for x in found.sources if x.member and x.shard}
    shards = shard_names(wanted, [pair for pair in shards_taken if pair[0] not in moved])
    for (archive, shard), names in shards_taken.items():
        if archive in moved or shards.get(archive, shard) != shard:
            outdated.update(names)
    if outdated:
        journal.forget(outdated)
        records = journal.read()

    sources = [_in_shard(x, shards[x.member.archive]) if x.member else x for x in found.sources]
    taken = {x["input"]: name_of_input(x) for x in records.values() if file_of(x) not in moved}
    keys = pack_keys(sources) if outputs.pack else {}
    tasks = [
        Task(
            source.path,
            name,
            None if found.masks is None else find_mask(found.masks, given),
            outputs.level,
            source.member,
            source.shard,
            keys.get(source.path),
        )
        for given, source, name in zip(
            found.sources, sources, result_names(sources, taken), strict=True
        )
    ]
    if outputs.stack:
        tasks = [each for task in tasks for each in frame_tasks(task, options.highest_band)]
        wanted_names, stacks = {x.name for x in tasks}, {x.frame.stack for x in tasks if x.frame}
        # Frames that a changed file no longer has.
        if gone := [
            x for x, y in records.items() if name_of_input(y) in stacks and x not in wanted_names
        ]:
            journal.forget(gone)
            records = journal.read()
    if outputs.pack:
        migrate_pack_keys(tasks, records, journal)
    done = {task for task in tasks if _is_current(task, records.get(task.name), journal, outputs)}
    unchecked = [x for x in tasks if x in done and records[x.name].get("reader") != READER]
    if unchecked:
        done -= find_misread(unchecked, records, journal, options)

    sizes: dict[str, int] = defaultdict(int)
    for task in tasks:
        sizes[task.shard or ""] += 1
        if task not in done and task.name in records:  # its overlays would show the old labels
            journal.remove(x for x in records[task.name]["files"] if not cut_name(x))
    return Pending(
        [task for task in tasks if task not in done], dict(sizes), len(done), len(outdated)
    )


def _survey(
    records: Records, found: Found
) -> tuple[set[str], dict[tuple[str, str], list[str]], set[str]]:
    """What has become of the inputs of earlier runs.

    Returns:
        The files that give up their names; the results of each archive, by its path and name; and
        the results that their archive no longer backs.
    """
    listed, files = {source.path for source in found.sources}, defaultdict(list)
    for path in {x.member.archive if x.member else x.path for x in found.sources}:
        files[os.path.basename(path)].append(path)
    states = {path: fingerprint(path) for path in found.archives}
    moved, shards, outdated = set(), defaultdict(list), set()
    for record in records.values():
        path, before = file_of(record), record.get("fingerprint") or []
        if path not in moved and not os.path.lexists(path):
            has_no_results = record["error"] and "member" not in record
            if has_no_results or _is_among(record, files[os.path.basename(path)]):
                moved.add(path)
        if "member" not in record:
            continue
        shards[path, _shard_of(record)].append(record["name"])
        if now := states.get(path):
            # An archive that failed may be as it was: a library may be missing, or a permission.
            is_lost = found.archives[path] and (now != before or record["input"] not in listed)
            if is_lost or now[:2] != before[:2]:
                outdated.add(record["name"])
    return moved, shards, outdated


def _is_among(record: Record, paths: Iterable[str]) -> bool:
    """Whether a file that is gone has moved to one of those paths. Its results are then replaced.

    Any other file must not replace them: the input may have been deleted to make room for it.
    """
    if "checksum" in record:
        return any(checksum(path) == record["checksum"] for path in paths)
    size = (record.get("fingerprint") or [None])[0]  # all that releases before 1.3 recorded
    return any((fingerprint(path) or [-1])[0] == size for path in paths)


def _shard_of(record: Record) -> str:
    if "shard" in record or "pack" in record:
        return str(record.get("shard") or record["pack"][0])
    depth = record["input"].removeprefix(file_of(record)).count("/")
    return "/".join(record["name"].split("/")[:-depth])


def _in_shard(source: Source, shard: str) -> Source:
    inside = source.relative.removeprefix(f"{source.shard}/")
    return source._replace(relative=f"{shard}/{inside}", shard=shard)


def _is_current(task: Task, record: Record | None, journal: Journal, outputs: Outputs) -> bool:
    if record is None or record["error"]:
        return False
    inputs = {"sidecars": None} | task.inputs()
    if any(record.get(name) != value for name, value in inputs.items()):
        return False
    if any(fingerprint(path) != before for path, before in record.get("other_files", ())):
        return False
    if outputs.proposals and record.get("proposals") != outputs.proposals:
        return False
    needed = [name for name in record["files"] if cut_name(name)]
    return all(
        LabelFile.of(journal.folder, record, name).size() == record["files"].get(name, -1)
        for name in needed + outputs.side_files(task.name)
    )
