"""A run's label files, which lie loose or in the tar of their archive."""

import io
import re
import shutil
import tarfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..intensity.ranges import Box
from ..io.archives import is_parquet, list_members
from ..io.identity import content_digest, digest_of, fingerprint
from ..io.label_maps import read_label_maps
from ..io.members import Member
from ..io.raster import Origin
from ..io.sidecars import SourceFile
from ..io.writing import atomic
from .folder import RunFolder
from .records import Record, cut_name, decode_record, encode_record
from .sources import Source

_WEBDATASET_KEY = re.compile(r"((?:.*/)?[^.]+)\.[^/]*", re.DOTALL)

ReadWindow = Callable[[Box], np.ndarray]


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
        if record.pack is None or not name.startswith("labels/"):
            return cls(folder / name)
        inside = f"{record.pack[1]}.{name.rpartition('.')[2]}"
        return cls(folder / name, (folder / _pack_of(record, name), inside))

    @classmethod
    def of_cut(cls, folder: Path, record: Record, cut: str) -> "LabelFile":
        """`cut` is its folder under `labels/`."""
        return cls.of(folder, record, label_file_name(record, cut))

    def _packed(self) -> Member | None:
        if self.pack is None or self.path.exists():
            return None
        return _members(self.pack[0]).get(self.pack[1])

    def size(self) -> int | None:
        """Return its size in bytes, or None if it is missing."""
        if member := self._packed():
            return member.size
        stamp = fingerprint(self.path)
        return stamp[0] if stamp else None

    def stamp(self) -> object:
        """Return a value that changes when the labels do."""
        if self.pack is not None:
            return None if self.size() is None else digest_of(self.content())
        return content_digest(self.path) or (fingerprint(self.path) or [])[:2]

    def content(self) -> bytes:
        if (member := self._packed()) is None:
            return self.path.read_bytes()
        with open(member.archive, "rb") as file:  # a pack is not compressed
            file.seek(member.place)
            return file.read(member.size)

    def read(self) -> np.ndarray:
        data = self.content() if self.pack else None
        return read_label_maps(self.path, data=data)[0]

    def copy_to(self, path: Path) -> None:
        if self.pack is None:
            shutil.copyfile(self.path, path)
        else:
            path.write_bytes(self.content())

    @contextmanager
    def opened(self, read: Callable[[], np.ndarray] | None = None) -> Iterator[Any]:
        """Open its int32 labels, without reading a large file whole.

        Args:
            read: gives the labels of a file that must be read whole, perhaps from memory.

        Yields:
            An array, or a rasterio band.
        """
        if self.pack is None and self.path.suffix == ".tif":
            import rasterio

            from ..io.gdal import opened

            with (
                open(self.path, "rb") as file,
                opened(SourceFile(file), "GTiff", GEOREF_SOURCES="NONE") as dataset,
            ):
                yield rasterio.band(dataset, 1)
        elif self.pack is None and self.path.suffix == ".npy":
            yield np.load(self.path, mmap_mode="r")
        else:
            yield (read or self.read)().astype(np.int32)

    @contextmanager
    def windows(self, read: Callable[[], np.ndarray] | None = None) -> Iterator[ReadWindow]:
        """Open it, and yield a function that reads some of its rows and columns."""
        with self.opened(read) as source:
            if isinstance(source, np.ndarray):
                yield source.__getitem__
            else:
                yield lambda box: source.ds.read(1, window=tuple((x.start, x.stop) for x in box))

    def origin(self) -> Origin:
        """Read the georeference and the pixel size that a loose TIFF has."""
        if self.path.suffix != ".tif":
            return Origin()
        from ..io.pyramids import open_level  # it imports tifffile

        with open_level(self.path) as level:
            return level.origin if level else Origin()


def label_file_name(record: Record, cut: str) -> str:
    """Find the labels of one cut among a record's files."""
    return next(x for x in record.files if cut_name(x) == f"{cut}{record.name}")


def _members(tar: Path) -> dict[str, Member]:
    """List the members that are whole, by name. A tar is listed again only after a change."""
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
    """Name each member's labels, by its path: `KEY.labels`, and then `KEY.labels2`."""
    names, seen = {}, Counter[tuple[str, str]]()
    for source in sources:
        if source.member is not None:
            key = source.member.archive, _sample_key(source.member)
            seen[key] += 1
            names[source.path] = f"{key[1]}.labels{seen[key] if seen[key] > 1 else ''}"
    return names


def _sample_key(member: Member) -> str:
    """Find a member's WebDataset key: its stored name, up to its file name's first dot."""
    if is_parquet(member.archive):
        return str(member.place)
    found = _WEBDATASET_KEY.fullmatch(member.name)
    return found[1] if found else member.name.rpartition(".")[0]


def _pack_of(record: Record, label_file: str) -> str:
    """Name the tar that holds one of a packed record's label files, under the run's folder."""
    cut = label_file.rpartition(".")[0].removesuffix(record.name)
    return f"{cut}{(record.pack or [''])[0]}.tar"


def packs_of(record: Record) -> list[str]:
    files = record.files if record.pack else ()
    return [_pack_of(record, name) for name in files if name.startswith("labels/")]


def write_packs(folder: RunFolder, records: Iterable[Record]) -> None:
    """Bring the tars of those records up to date, and remove their loose files.

    Args:
        records: all of each archive that is among them.
    """
    tars: dict[str, list[tuple[int, str, str]]] = defaultdict(list)
    for record in records:
        for loose in record.files:
            file = LabelFile.of(folder.path, record, loose)
            if record.member and file.pack is not None and file.size() is not None:
                tars[_pack_of(record, loose)].append((record.member.place, file.pack[1], loose))
    for name, entries in tars.items():
        tar = folder.path / name
        files = [LabelFile(folder.path / loose, (tar, key)) for _, key, loose in sorted(entries)]
        newer = [file.path for file in files if file.path.exists()]
        if newer or [key for _, key, _ in sorted(entries)] != list(_members(tar)):
            folder.write([name], partial(_write_pack, files))
        for path in newer:
            path.unlink()


def _write_pack(files: Sequence[LabelFile], paths: list[Path]) -> None:
    with atomic(paths[0]) as target, tarfile.TarFile(fileobj=target, mode="w") as tar:
        for file in files:
            entry, data = tarfile.TarInfo(file.pack[1] if file.pack else ""), file.content()
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))


class Packer:
    """Packs an archive's labels as soon as one process has made them all, so few ever lie loose."""

    def __init__(self, folder: RunFolder, shard_sizes: Mapping[str, int]) -> None:
        self._folder, self._counts = folder, shard_sizes
        self._made: dict[str, list[bytes]] = {}

    def add(self, record: Record) -> None:
        if record.pack:
            shard = record.pack[0]
            self._made = {shard: self._made.get(shard, [])}  # its records come together
            self._made[shard].append(encode_record(record))
            if len(self._made[shard]) == self._counts[shard]:
                write_packs(self._folder, map(decode_record, self._made.pop(shard)))
