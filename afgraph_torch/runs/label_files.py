"""A run's label files, which lie loose or in the tar of their archive."""

import io
import tarfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from ..io.archives import Member, list_members
from ..io.label_maps import read_label_maps
from ..io.writing import atomic
from .journal import Record, Records, fingerprint
from .sources import Source


class LabelFile(NamedTuple):
    """One cut of one picture. A loose file is newer than the tar's, and comes first.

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
        (shard, key), (stem, _, suffix) = record["pack"], name.rpartition(".")
        tar = folder / f"{stem.removesuffix(record['name'])}{shard}.tar"
        return cls(folder / name, (tar, f"{key}.{suffix}"))

    @classmethod
    def of_cut(cls, folder: Path, record: Record, cut: str) -> "LabelFile":
        """`cut` is its folder under `labels/`."""
        stem = f"labels/{cut}{record['name']}"
        return cls.of(
            folder, record, next(x for x in record["files"] if x.rpartition(".")[0] == stem)
        )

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
        return member.read() if (member := self._packed()) else self.path.read_bytes()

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


def pack_keys(sources: Iterable[Source]) -> dict[str, tuple[str, str]]:
    """By path, each member's shard and `KEY.labels`; a key's second picture has `KEY.labels2`.

    As in WebDataset, a key ends at the first dot of the file's name.
    """
    keys, seen = {}, Counter[tuple[str, str]]()
    for source in sources:
        if source.shard is not None:
            name = PurePosixPath(source.relative.removeprefix(f"{source.shard}/"))
            key = source.shard, str(name.with_name(name.name.partition(".")[0]))
            seen[key] += 1
            keys[source.path] = key[0], f"{key[1]}.labels{seen[key] if seen[key] > 1 else ''}"
    return keys


def write_packs(folder: Path, records: Iterable[Record]) -> None:
    """Bring the tars of those records up to date, and remove their loose files.

    Args:
        records: all of each archive that is among them.
    """
    tars: dict[Path, list[tuple[int, str, str]]] = defaultdict(list)
    for record in (x for x in records if "pack" in x):
        for loose in record["files"]:
            file = LabelFile.of(folder, record, loose)
            if file.pack is not None and file.size() is not None:
                tars[file.pack[0]].append((record["member"][2], file.pack[1], loose))
    for path, entries in tars.items():
        _write_pack(folder, path, {name: loose for _, name, loose in sorted(entries)})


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

    def __init__(self, folder: Path, sources: Iterable[Source]) -> None:
        self._folder, self._counts = folder, Counter(source.shard for source in sources)
        self._made: dict[str, Records] = {}

    def add(self, record: Record) -> None:
        if "pack" in record:
            shard = record["pack"][0]
            self._made = {shard: self._made.get(shard, Records())}  # its records come together
            self._made[shard][record["name"]] = record
            if len(self._made[shard]) == self._counts[shard]:
                write_packs(self._folder, self._made.pop(shard).values())
