"""Images inside zip, tar and Parquet files. Nothing is unpacked to disk."""

import bz2
import gzip
import lzma
import os
import re
import stat
import struct
import tarfile
import threading
import weakref
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from .members import MAX_MEMBER_BYTES, ArchiveReader, Member
from .parquet import Parquet

_SUFFIX = re.compile(r"\.(zip|parquet|tar(\.(gz|bz2|xz|zst))?|tgz|tbz2|txz)$", re.IGNORECASE)
_DAMAGE = (
    tarfile.TarError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    RuntimeError,
    OSError,
)
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_LARGEST_HEADER, _LOOK_BACK = 1 << 20, 1 << 26
_ZIP_UTF8_FLAG, _ZIP_UNICODE_PATH = 0x800, 0x7075


def read_member(member: Member) -> bytes:
    """Any thread may call it. In a compressed tar or a Parquet file, order is quickest."""
    if member.size > MAX_MEMBER_BYTES:
        raise ValueError(
            f"it unpacks to {member.size:,} bytes, over the limit of {MAX_MEMBER_BYTES:,}; "
            "unpack it, and name it as a file"
        )
    with _OPENING, _named_damage():
        status = os.stat(member.archive)
        return _reader(member.archive, status.st_size, status.st_mtime_ns, os.getpid()).read(member)


def archive_stem(name: str) -> str | None:
    """Return an archive's name without its suffixes, or None if that is no archive's name."""
    return name[: found.start()] if (found := _SUFFIX.search(name)) else None


def is_parquet(path: str) -> bool:
    return path.lower().endswith(".parquet")


def list_members(path: str, notes: list[str] | None = None) -> Iterator[Member]:
    """The plain files, or the rows. Those before any damage come first, and then a ValueError.

    Args:
        notes: gets what the user should know of how the archive is read.
    """
    with _named_damage():
        reader = _open(path)
        if reader.note and notes is not None:
            notes.append(reader.note)
        yield from reader.members()


@contextmanager
def _named_damage() -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except _DAMAGE as error:
        raise ValueError(f"the archive is truncated or damaged ({error})") from None


def _open(path: str) -> ArchiveReader:
    if is_parquet(path):
        return Parquet(path)
    return _Zip(path) if path.lower().endswith(".zip") else _Tar(path)


_OPENING = threading.Lock()


@lru_cache(maxsize=3)
def _reader(path: str, *_state: int) -> ArchiveReader:
    return _open(path)


class _Zip:
    note: str | None = None

    def __init__(self, path: str) -> None:
        self._path, self._file = path, zipfile.ZipFile(path)

    def members(self) -> Iterator[Member]:
        for place, entry in enumerate(self._file.infolist()):
            if not (entry.is_dir() or stat.S_ISLNK(entry.external_attr >> 16)):
                yield Member(self._path, _zip_name(entry), place, entry.file_size)

    def read(self, member: Member) -> bytes:
        entry = self._file.infolist()[member.place]
        # Python unpacks the others without a bound, whatever size they declare.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("the zip uses another compression than deflate; pack it again")
        with self._file.open(entry) as file:
            return file.read(member.size)


def _zip_name(entry: zipfile.ZipInfo) -> str:
    """macOS and older tools write UTF-8 without the flag for it, or put it in an extra field."""
    if entry.flag_bits & _ZIP_UTF8_FLAG or entry.filename.isascii():
        return entry.filename
    stored, extra = entry.orig_filename.encode("cp437"), entry.extra
    while len(extra) >= 4:
        kind, length = struct.unpack("<HH", extra[:4])
        field, extra = extra[4 : 4 + length], extra[4 + length :]
        if kind == _ZIP_UNICODE_PATH and int.from_bytes(field[1:5], "little") == zlib.crc32(stored):
            stored = field[5:]
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return entry.filename


class _Tar:
    """A compressed one can only go forward, so it keeps what was just read or overtaken."""

    note: str | None = None

    def __init__(self, path: str) -> None:
        with open(path, "rb") as file:
            header = file.read(6)
        if header.startswith(b"\x28\xb5\x2f\xfd"):
            raise ValueError("it is compressed with zstd; use gzip, bzip2, xz or none")
        opener = next(
            (each for magic, each in _DECOMPRESSORS.items() if header.startswith(magic)), None
        )
        self._path, self._is_packed, self._file = (
            path,
            opener is not None,
            (opener or open)(path, "rb"),
        )
        weakref.finalize(self, self._file.close)
        self._passed: deque[tuple[int, bytes]] = deque(maxlen=64)

    def members(self) -> Iterator[Member]:
        headers: Any = _Headers(self._file)
        with tarfile.TarFile(fileobj=headers) as tar:
            while (entry := tar.next()) is not None:
                tar.members.clear()  # type: ignore[attr-defined]
                if entry.isreg() and not entry.issparse():
                    yield Member(self._path, entry.name, entry.offset_data, entry.size)
            if headers.last != bytes(tarfile.BLOCKSIZE):
                raise EOFError("it has no end mark")

    def read(self, member: Member) -> bytes:
        for start, passed in self._passed:
            if start <= member.place and member.place + member.size <= start + len(passed):
                return passed[member.place - start :][: member.size]
        here = self._file.tell()
        if self._is_packed and 0 < member.place - here <= _LOOK_BACK:
            self._keep(here, self._file.read(member.place - here))
        self._file.seek(member.place)
        data: bytes = self._file.read(member.size)
        if len(data) < member.size:
            raise EOFError("it ends within this member")
        if self._is_packed:
            self._keep(member.place, data)
        return data

    def _keep(self, start: int, data: bytes) -> None:
        self._passed.append((start, data))
        while len(self._passed) > 1 and sum(len(each) for _, each in self._passed) > _LOOK_BACK:
            self._passed.popleft()


class _Headers:
    """A file for `tarfile`, which would read a header of any size that the archive claims."""

    def __init__(self, file: Any) -> None:
        self.seek, self.tell, self._file, self.last = file.seek, file.tell, file, b""

    def read(self, size: int) -> bytes:
        if size > _LARGEST_HEADER:
            raise EOFError(f"a header claims {size:,} bytes")
        self.last = self._file.read(size)
        return self.last
