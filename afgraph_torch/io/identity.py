"""Whether a file has changed, and whether another is the same file in a new place."""

import hashlib
import os
import threading
import zlib
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

_SAMPLED_BLOCKS, _BLOCK_BYTES = 16, 16_384
_MAX_DIGESTED_BYTES = 256_000_000

_digesting = threading.Lock()


def fingerprint(path: str | Path) -> list[int] | None:
    """Return a file's size and its two times of last change, or None if it is missing.

    The second time also shows a swap that kept the first.
    """
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def inode_of(path: str | Path) -> int | None:
    """Return the file system's number for a file, which a renamed one keeps."""
    try:
        return os.stat(path).st_ino
    except OSError:
        return None


def digest_of(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=16).hexdigest()


def content_digest(path: str | Path) -> str | None:
    """Hash a whole file. None if it cannot be read, or is too large to read once more."""
    state = fingerprint(path)
    if state is None or state[0] > _MAX_DIGESTED_BYTES:
        return None
    if state[0] <= _SAMPLED_BLOCKS * _BLOCK_BYTES:
        return _digest(os.fspath(path), *state)
    with _digesting:  # the frames of a stack, or an archive's members, all ask at once
        return _digest(os.fspath(path), *state)


@lru_cache(maxsize=16)
def _digest(path: str, *_state: int) -> str | None:
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        return digest_of(file.readall())
    return None


def sampled_checksum(path: str | Path) -> list[int] | None:
    """Return a file's size, and a checksum of blocks from all over it. Other files may share it."""
    state = fingerprint(path)
    return state and _checksum(os.fspath(path), *state)


@lru_cache(maxsize=16)
def _checksum(path: str, size: int, *_times: int) -> list[int] | None:
    step, total = max(size // _SAMPLED_BLOCKS, _BLOCK_BYTES), 0
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        for start in range(0, size, step):
            file.seek(start)
            total = zlib.crc32(file.read(_BLOCK_BYTES), total)
        return [size, total]
    return None


def samples_cover(size: int) -> bool:
    """Whether `sampled_checksum` reads every byte of a file of that size."""
    return size <= _SAMPLED_BLOCKS * _BLOCK_BYTES
