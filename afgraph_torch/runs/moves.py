"""Inputs that have moved or been renamed since an earlier run, and so take over their results."""

import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from pathlib import PurePosixPath

from ..io.identity import content_digest, fingerprint, inode_of, sampled_checksum, samples_cover
from .records import Record
from .sources import Source


def find_moved(gone: Sequence[Record], newcomers: Iterable[Source]) -> set[str]:
    """Return the paths of the missing files that are among the new ones, by their content.

    A file has moved if it keeps its name, and is renamed if it keeps its folder and its inode. Any
    other must not replace its results: it may have been deleted to make room, or its drive be away.

    Args:
        gone: a record of each file that is missing.
        newcomers: the sources that have no record yet.
    """
    if not gone:
        return set()
    by_place, stems = defaultdict[Hashable, list[str]](list), dict[str, str]()
    for source in newcomers:
        path = source.member.archive if source.member else source.path
        if path not in stems and (state := fingerprint(path)):
            stems[path] = source.shard or str(PurePosixPath(source.relative).with_suffix(""))
            for place in _places(path, state, inode_of(path)):
                by_place[place].append(path)
    by_content: dict[Hashable, dict[Hashable, dict[str, str]]] = {}
    moved, taken = set(), set()
    for record in gone:
        kind, content = _content_of(record)
        for place in _places(record.file, record.fingerprint or [-1], record.inode):
            if (place, kind) not in by_content:  # so that each file is read only once
                by_content[place, kind] = defaultdict(dict)
                for path in by_place[place]:
                    by_content[place, kind][_content(path, kind)][stems[path]] = path
            alike = by_content[place, kind][content]
            while alike and record.file not in moved:
                path = alike.pop(record.shard or record.input_name, "") or alike.popitem()[1]
                if path not in taken:
                    taken.add(path)
                    moved.add(record.file)
    return moved


def _places(path: str, state: list[int], inode: int | None) -> list[Hashable]:
    folder, name = os.path.split(path)
    return [("moved", name, state[0]), ("renamed", folder, inode, *state[:2])]


def _content_of(record: Record) -> tuple[str, Hashable]:
    """A checksum of samples, or none, proves little without the time of modification."""
    if record.digest:
        return "digest", record.digest
    time = tuple((record.fingerprint or ())[1:2])
    if record.checksum is None:
        return "time", time
    if samples_cover(record.checksum[0]):
        return "checksum", tuple(record.checksum)
    return "checksum and time", (*record.checksum, *time)


def _content(path: str, kind: str) -> Hashable:
    if kind == "digest":
        return content_digest(path)
    checksum = (sampled_checksum(path) or ()) if "checksum" in kind else ()
    return *checksum, *((fingerprint(path) or ())[1:2] if "time" in kind else ())
