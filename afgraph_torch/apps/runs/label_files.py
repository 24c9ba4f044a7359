"""A run's label files, which lie loose or in the tar of their archive."""

import io
import re
import tarfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...io.archives import is_parquet, list_members
from ...io.label_maps import read_label_maps
from ...io.members import Member
from ...io.writing import atomic
from .journal import Record, Records, cut_name, fingerprint, pack_of
from .sources import Source

_WEBDATASET_KEY = re.compile(r"((?:.*/)?[^.]+)\.[^/]*", re.DOTALL)


class LabelFile(NamedTuple):
    """One cut of one image. A loose file is newer than the tar's, and comes first.

    Attributes:
        pack: the tar, and the name in it, if the run packs.
    """

    path: Path
    pack: tuple[Path, str] | None = None

    @classmethod
    def of(cls, folder: Path, record: Record, name: str) -> "LabelFile":
        """`name` is among the record's files."""
        if "pack" not in record or not name.startswith("labels/"):
            return cls(folder / name)
        inside = f"{record['pack'][1]}.{name.rpartition('.')[2]}"
        return cls(folder / name, (folder / pack_of(record, name), inside))

    @classmethod
    def of_cut(cls, folder: Path, record: Record, cut: str) -> "LabelFile":
        """`cut` is its folder under `labels/`."""
        own = (x for x in record["files"] if cut_name(x) == f"{cut}{record['name']}")
        return cls.of(folder, record, next(own))

    def _packed(self) -> Member | None:
        if self.pack is None or self.path.exists():
            return None
        return _members(self.pack[0]).get(self.pack[1])

    def size(self) -> int | None:
        """None if it is missing."""
        if member := self._packed():
            return member.size
        stamp = fingerprint(self.path)
        return stamp[0] if stamp else None

    def stamp(self) -> list[int] | None:
        """It changes when the labels do."""
        return fingerprint(self.path) if self.pack is None else [zlib.crc32(self.content())]

    def content(self) -> bytes:
        if (member := self._packed()) is None:
            return self.path.read_bytes()
        with open(member.archive, "rb") as file:  # a pack is not compressed
            file.seek(member.place)
            return file.read(member.size)

    def read(self) -> np.ndarray:
        data = self.content() if self.pack else None
        return read_label_maps(self.path, data=data)[0]


def _members(tar: Path) -> dict[str, Member]:
    """Those that are whole, by name. The tar is listed again only when it has changed."""
    return _index(tar, repr(fingerprint(tar)))


@lru_cache(maxsize=8)
def _index(tar: Path, _state: str) -> dict[str, Member]:
    found = {}
    with suppress(OSError, ValueError):  # what is lost is redone
        end = tar.stat().st_size
        for member in list_members(str(tar)):
            if member.place + member.size <= end:
                found[member.name] = member
    return found


def pack_keys(sources: Iterable[Source]) -> dict[str, str]:
    """By path, each member's `KEY.labels`; a key's second image has `KEY.labels2`."""
    names, seen = {}, Counter[tuple[str, str]]()
    for source in sources:
        if source.member is not None:
            key = source.member.archive, _sample_key(source.member)
            seen[key] += 1
            names[source.path] = f"{key[1]}.labels{seen[key] if seen[key] > 1 else ''}"
    return names


def _sample_key(member: Member) -> str:
    """As in WebDataset: the member's name just as it is stored, up to its file name's first dot."""
    if is_parquet(member.archive):
        return str(member.place)
    found = _WEBDATASET_KEY.fullmatch(member.name)
    return found[1] if found else member.name.rpartition(".")[0]


def write_packs(folder: Path, records: Iterable[Record], cuts: Sequence[str]) -> None:
    """Bring the tars of those records up to date, and remove their loose files.

    Args:
        records: all of each archive that is among them.
        cuts: the folder under `labels/` of each k.
    """
    tars: dict[Path, list[tuple[int, str, str]]] = defaultdict(list)
    for record in (x for x in records if "pack" in x):
        for cut in cuts:  # even for a failed image, so that a tar with nothing left is removed
            tars.setdefault(folder / f"labels/{cut}{record['pack'][0]}.tar", [])
        for loose in record["files"]:
            file = LabelFile.of(folder, record, loose)
            if file.pack is not None and file.size() is not None:
                tars[file.pack[0]].append((record["member"][2], file.pack[1], loose))
    for path, entries in tars.items():
        if entries:
            _write_pack(folder, path, {name: loose for _, name, loose in sorted(entries)})
        else:
            path.unlink(missing_ok=True)


def _write_pack(folder: Path, path: Path, files: dict[str, str]) -> None:
    """`files` has, by its name in the tar, where in the folder each would lie loose."""
    newer = [loose for loose in files.values() if (folder / loose).exists()]
    if newer or list(files) != list(_members(path)):
        with atomic(path) as target, tarfile.TarFile(fileobj=target, mode="w") as tar:
            for name, loose in files.items():
                entry = tarfile.TarInfo(name)
                data = LabelFile(folder / loose, (path, name)).content()
                entry.size = len(data)
                tar.addfile(entry, io.BytesIO(data))
    for loose in newer:
        (folder / loose).unlink()


class Packer:
    """Packs an archive's labels as soon as one process has made them all, so few ever lie loose."""

    def __init__(self, folder: Path, shard_sizes: Mapping[str, int], cuts: Sequence[str]) -> None:
        self._folder, self._counts, self._cuts = folder, shard_sizes, cuts
        self._made: dict[str, Records] = {}

    def add(self, record: Record) -> None:
        if "pack" in record:
            shard = record["pack"][0]
            self._made = {shard: self._made.get(shard, Records())}  # its records come together
            self._made[shard][record["name"]] = record
            if len(self._made[shard]) == self._counts[shard]:
                write_packs(self._folder, self._made.pop(shard).values(), self._cuts)
