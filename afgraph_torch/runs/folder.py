"""A run's folder. Every result is written and deleted here, and no other file is ever touched."""

import errno
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

import numpy as np

from ..engine.threads import lazy
from ..io.writing import atomic, partial_path
from .journal import Appender, Journal
from .locking import locked
from .records import Record, decode_record, encode_record

RUN_FILE, JOURNAL_FOLDER = "run.json", "journal"

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class NoRoomError(OSError):
    """The disk is full, which ends the whole run and is no fault of one image."""


def stop_if_disk_is_full(error: BaseException) -> None:
    if isinstance(error, NoRoomError):
        raise error
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        raise NoRoomError(
            f"cannot write ({error.strerror}); make room and run the same command again"
        ) from None


def records_in(folder: Path, rank: int = 0) -> Journal[Record]:
    """Open a run's records. They are read by `read_new_files`."""
    return Journal(folder / JOURNAL_FOLDER, encode_record, decode_record, rank)


class RunFolder:
    """Keeps an inventory of the files that runs have written, by their paths under the folder.

    A file is listed just before it takes its name, so one that a kill leaves is still known.
    """

    def __init__(self, path: Path, rank: int = 0) -> None:
        self.path, self._journal = path, path / JOURNAL_FOLDER
        self._claims = Appender(self._journal / f"{rank}.files")
        self._protected: set[str] = set()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the folder."""
        (self.path / JOURNAL_FOLDER).mkdir(parents=True, exist_ok=True)
        refusal = f"another run is writing to {self.path}; wait for it"
        with locked(self.path / JOURNAL_FOLDER / "lock", refusal):
            yield

    def protect(self, paths: Iterable[str | Path]) -> list[str]:
        """Never replace or delete these files or folders. Returns those that lie in the folder."""
        top, real_folder = os.path.realpath(self.path) + os.sep, lru_cache(64)(os.path.realpath)
        inside = []
        for path in map(os.path.abspath, paths):
            parent, name = os.path.split(path)
            real = (
                os.path.realpath(path)
                if os.path.islink(path)
                else os.path.join(real_folder(parent), name)
            )
            if real.startswith(top):
                inside.append(Path(real[len(top) :]).as_posix())
        self._protected.update(inside)
        return inside

    def is_protected(self, name: str) -> bool:
        if not self._protected:
            return False
        return not self._protected.isdisjoint([name, *map(str, PurePosixPath(name).parents)])

    @property
    def has_inventory(self) -> bool:
        return (self._journal / "all.files").exists()

    def start_inventory(self, names: Iterable[str]) -> None:
        with atomic(self._journal / "all.files", durable=True) as file:
            file.writelines(map(_line, names))
        self.reread_inventory()

    def reread_inventory(self) -> None:
        """Take in what other processes have listed."""
        vars(self).pop("_listed", None)

    @lazy
    def _listed(self) -> np.ndarray:
        self._size_when_read = self._inventory_size()
        return _hashes(self._names())

    def _names(self) -> Iterator[str]:
        for path in sorted(self._journal.glob("*.files")):
            with open(path, "rb") as file:
                for line in file:
                    with suppress(ValueError):
                        yield json.loads(line)

    def owns(self, name: str) -> bool:
        if not _is_among(self._listed, name) and self._size_when_read != self._inventory_size():
            self.reread_inventory()
        return _is_among(self._listed, name)

    def _inventory_size(self) -> int:
        return sum(_size_of(path) or 0 for path in self._journal.glob("*.files"))

    def check_free(self, name: str) -> None:
        """Raise a ValueError unless the run may write that file."""
        if not _stays_inside(name) or name == RUN_FILE:
            raise ValueError(f"{name} is no place for a result; name a path under the run's folder")
        if os.path.lexists(path := os.path.join(self.path, name)):
            if self.is_protected(name):
                raise ValueError(
                    f"{path} is read by this run, so it is not replaced; use another folder"
                )
            if not self.owns(name):
                raise ValueError(
                    f"{path} was not written by a run, so it is not replaced; "
                    "move it, or use another folder"
                )

    def write(self, names: Sequence[str], writer: Callable[[list[Path]], object]) -> dict[str, int]:
        """Have `writer` fill a temporary file for each name, and give those their names.

        Returns:
            The size of each file that it wrote. If it fails, all are left as they were.
        """
        for name in names:
            self.check_free(name)
        targets = [self.path / name for name in names]
        partials = list(map(partial_path, targets))
        try:
            for parent in set(map(os.path.dirname, targets)):
                if not os.path.isdir(parent):
                    os.makedirs(parent, exist_ok=True)
            writer(partials)
            sizes = {x: _size_of(partial) for x, partial in zip(names, partials, strict=True)}
            written = {name: size for name, size in sizes.items() if size is not None}
            self._claims.append(b"".join(map(_line, written)))
            for name, partial, target in zip(names, partials, targets, strict=True):
                if name in written:
                    os.replace(partial, target)
        except BaseException as error:
            for partial in partials:
                with suppress(OSError):
                    partial.unlink()
            stop_if_disk_is_full(error)
            raise
        return written

    def is_intact(self, sizes: Mapping[str, int]) -> bool:
        return all(_size_of(os.path.join(self.path, name)) == size for name, size in sizes.items())

    def sweep(self, wanted: Iterable[str]) -> None:
        """Delete the listed files that are not `wanted`. No other process may be writing."""
        self.close()
        kept, folders = _hashes(wanted), set[PurePosixPath]()
        is_listed, old = np.zeros(len(kept), bool), list(self._journal.glob("[0-9]*.files"))
        with atomic(self._journal / "all.files", durable=True) as file:
            for name in filter(_stays_inside, self._names()):
                if _is_among(kept, name):
                    place = kept.searchsorted(hash(name))
                    file.write(b"" if is_listed[place] else _line(name))
                    is_listed[place] = True
                elif self.is_protected(name) or not _removed(self.path / name):
                    file.write(_line(name))
                else:
                    folders.update(PurePosixPath(name).parents[:-1])
        for path in old:
            path.unlink()
        self.reread_inventory()
        self.remove_empty_folders(map(str, folders))

    def remove_empty_folders(self, names: Iterable[str]) -> None:
        for name in sorted(names, key=len, reverse=True):
            with suppress(OSError):
                os.rmdir(self.path / name)

    def close(self) -> None:
        self._claims.close()


def _line(name: str) -> bytes:
    return json.dumps(name).encode() + b"\n"


def _hashes(names: Iterable[str]) -> np.ndarray:
    """Hold a set of names in eight bytes each."""
    return np.unique(np.fromiter(map(hash, names), np.int64))


def _is_among(hashes: np.ndarray, name: str) -> bool:
    place = hashes.searchsorted(key := hash(name))
    return bool(place < len(hashes) and hashes[place] == key)


def _stays_inside(name: str) -> bool:
    return not (os.path.isabs(name) or ".." in name.replace(os.sep, "/").split("/"))


def _size_of(path: str | Path) -> int | None:
    try:
        return os.stat(path).st_size
    except OSError:
        return None


def _removed(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
