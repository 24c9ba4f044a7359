"""Named entries on disk, safe against a kill at any moment.

Each process appends lines of JSON to a file of its own, and the last line of a name counts. A torn
line is ignored, so its work is simply done again. Memory holds only where each line is.
"""

import json
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, Generic, Protocol, TypeVar

from ..io.writing import atomic

_OFFSET_BITS = 48


class _Named(Protocol):
    @property
    def name(self) -> str: ...


Entry = TypeVar("Entry", bound=_Named)


class Appender:
    """A file of lines that threads share. It is created by the first line."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()
        self._file: BinaryIO | None = None

    def append(self, lines: bytes) -> int:
        """Hand whole lines to the system, and return where they begin."""
        with self._lock:
            if self._file is None:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._file = open(self.path, "ab", buffering=0)  # noqa: SIM115
                if self._file.tell():  # its last line may be torn
                    self._file.write(b"\n")
            start, rest = self._file.tell(), memoryview(lines)
            try:
                while rest:  # a full disk shows first as a short write, and only then as an error
                    rest = rest[self._file.write(rest) :]
            except OSError:
                self.close()
                raise
            return start

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


class Journal(Mapping[str, Entry], Generic[Entry]):
    """The entries in a folder's files of one `suffix`, by name. Any thread may read and add."""

    def __init__(
        self,
        folder: Path,
        encode: Callable[[Entry], bytes],
        decode: Callable[[bytes], Entry],
        rank: int = 0,
        suffix: str = "jsonl",
    ) -> None:
        self._folder, self._encode, self._decode = folder, encode, decode
        self._lock, self._places = threading.RLock(), dict[str, int]()
        self._paths: list[Path] = []
        self._readers: dict[int, BinaryIO] = {}
        self._own: tuple[int, Appender] | None = None
        self._rank, self._turn, self._suffix = rank, 1, suffix

    def read_new_files(self) -> None:
        """Take in what other processes have written. None of them may be writing meanwhile.

        Files are ordered by a turn's number, since machines' clocks may disagree.
        """
        self.close()
        found = sorted(self._folder.glob(f"*.{self._suffix}"))
        if not set(self._paths) <= set(found):  # another process has folded them
            self._paths, self._places = [], {}
        for path in (each for each in found if each not in self._paths):
            self._paths.append(path)
            place = (len(self._paths) - 1) << _OFFSET_BITS
            with open(path, "rb") as file:
                for line in file:
                    with suppress(ValueError, KeyError, TypeError):
                        self._take(json.loads(line), place)
                    place += len(line)
        self._turn = 1 + max((int(path.name.partition("-")[0]) for path in found), default=0)

    def _take(self, stored: dict[str, str], place: int) -> None:
        if stored.get("removed"):
            self._places.pop(stored["name"], None)
        else:
            self._places[stored["name"]] = place

    def add(self, entry: Entry) -> None:
        place = self._append(self._encode(entry) + b"\n")
        self._places[entry.name] = place

    def remove(self, names: Iterable[str]) -> None:
        for name in [each for each in names if each in self._places]:
            self._append(json.dumps({"name": name, "removed": True}).encode() + b"\n")
            self._places.pop(name, None)

    def _append(self, line: bytes) -> int:
        with self._lock:
            if self._own is None:
                self._paths.append(self._folder / f"{self._turn:09}-{self._rank}.{self._suffix}")
                self._own = len(self._paths) - 1, Appender(self._paths[-1])
            number, file = self._own
        return (number << _OFFSET_BITS) + file.append(line)

    def line(self, name: str) -> bytes:
        number, offset = divmod(self._places[name], 1 << _OFFSET_BITS)
        with self._lock:
            if number not in self._readers:
                self._readers[number] = open(self._paths[number], "rb")  # noqa: SIM115
            self._readers[number].seek(offset)
            return self._readers[number].readline().rstrip() + b"\n"  # a kill may take just its end

    def fold(self) -> None:
        """Replace all files by one, with the entries in the order of their names."""
        self.read_new_files()
        path, old, place = self._folder / f"{self._turn:09}-all.{self._suffix}", self._paths, 0
        if not old or (len(old) == 1 and old[0].stem.endswith("-all")):
            return
        places = {}
        with atomic(path, durable=True) as file:
            for name in self:
                places[name] = place
                place += file.write(self.line(name))
        self.close()
        self._paths, self._places, self._turn = [path], places, self._turn + 1
        for each in old:
            each.unlink()

    def close(self) -> None:
        """Close its files. They open again when they are needed."""
        with self._lock:
            if self._own is not None:
                self._own[1].close()
            for file in self._readers.values():
                file.close()
            self._own, self._readers = None, {}

    def __getitem__(self, name: str) -> Entry:
        return self._decode(self.line(name))

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._places))

    def __len__(self) -> int:
        return len(self._places)
