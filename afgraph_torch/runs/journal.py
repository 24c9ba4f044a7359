"""A run's memory: its options, and a record of each picture, safe against a kill at any moment.

Each process appends lines of JSON to a file of its own. A torn line is ignored, so the picture
is simply done again. Ending a run folds the files into one.
"""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock, Timeout

from .. import __version__
from ..io.writing import PARTIAL_SUFFIX, atomic
from .sources import JOURNAL_FOLDER, RUN_FILE

FORMAT_VERSION = 2  # 2 adds settings for reading, and each record's range
CLASSES_FILE, CLASSES_SHEET, DESCRIPTIONS = (
    "classes.npz",
    "classes.jpg",
    f"{JOURNAL_FOLDER}/segments",
)

Record = dict[str, Any]


class Journal:
    """The output folder's `run.json` and `journal/`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the folder. The system lets go if this process dies."""
        (self.folder / JOURNAL_FOLDER).mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / JOURNAL_FOLDER / "lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise ValueError(f"another run is writing to {self.folder}; wait for it") from None
        except (NotImplementedError, OSError):
            pass  # a file system without locks
        try:
            yield
        finally:
            lock.release()

    def begin(self, settings: dict[str, Any], defaults: dict[str, Any], overwrite: bool) -> None:
        """Go on with the folder's run if it has these settings; replace it only on request.

        Args:
            defaults: the value of a setting that an earlier release did not yet have.
        """
        settings, defaults = json.loads(json.dumps([settings, defaults]))
        difference = self._difference(settings, defaults)
        if difference and not overwrite:
            raise ValueError(f"{self.folder} {difference}; use another folder, or --overwrite")
        for partial in self.folder.rglob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink(missing_ok=True)
        if difference:
            self._forget()
        run = {"format_version": FORMAT_VERSION, "version": __version__, "settings": settings}
        with atomic(self.folder / RUN_FILE) as file:
            file.write(json.dumps(run, indent=2).encode())

    def _difference(self, settings: dict[str, Any], defaults: dict[str, Any]) -> str | None:
        try:
            run = json.loads((self.folder / RUN_FILE).read_bytes())
            version, before = int(run["format_version"]), defaults | run["settings"]
        except FileNotFoundError:
            foreign = (self.folder / "labels").exists() or any(self._files())
            return f"holds labels but no {RUN_FILE}" if foreign else None
        except (ValueError, KeyError, TypeError):
            return f"holds a {RUN_FILE} that cannot be read"
        if version > FORMAT_VERSION:
            raise ValueError(f"{self.folder} was written by a later afgraph_torch; upgrade it")
        changes = [
            f"{name}={before.get(name)!r}, not {value!r}"
            for name, value in settings.items()
            if before.get(name) != value
        ]
        return f"was made with {'; '.join(changes)}" if changes else None

    def _forget(self) -> None:
        """Remove the files that the records list and those made from them, and nothing else."""
        for record in self.read().values():
            self.remove(record["files"])
        self.remove([CLASSES_FILE, CLASSES_SHEET, "coco.json"])
        self.remove(path.name for path in self.folder.glob("coco_k[0-9]*.json"))
        for path in self._files():
            path.unlink()

    def remove(self, files: Iterable[str]) -> None:
        """With a label file go its classes, and the descriptions that they came from."""
        files = list(files)
        cuts = [x.partition("/")[2].rpartition(".")[0] for x in files if x.startswith("labels/")]
        for name in files + [
            x for cut in cuts for x in (f"classes/{cut}.png", f"{DESCRIPTIONS}/{cut}.npz")
        ]:
            if not (os.path.isabs(name) or ".." in Path(name).parts):
                with suppress(OSError):
                    (self.folder / name).unlink()

    def _files(self) -> list[Path]:
        return sorted((self.folder / JOURNAL_FOLDER).glob("*.jsonl"))

    def read(self) -> dict[str, Record]:
        """The latest record of each result, by its name."""
        records = {}
        for path in self._files():
            with open(path, "rb") as file:
                for line in file:
                    with suppress(ValueError, KeyError, TypeError):
                        record = json.loads(line)
                        records[record["name"]] = record
        return records

    def next_number(self) -> int:
        """Files are ordered by this number, since machines' clocks may disagree."""
        return 1 + max((int(path.name.partition("-")[0]) for path in self._files()), default=0)

    def open(self, number: int, rank: int) -> BinaryIO:
        return open(self.folder / JOURNAL_FOLDER / f"{number:09}-{rank}.jsonl", "ab", buffering=0)

    def fold(self) -> list[Record]:
        """Replace all journal files by one, and return its records."""
        old, records = self._files(), sorted(self.read().values(), key=lambda each: each["name"])
        with atomic(self.folder / JOURNAL_FOLDER / f"{self.next_number():09}-all.jsonl") as file:
            file.writelines(map(encode, records))
        for path in old:
            path.unlink()
        return records


def encode(record: Record) -> bytes:
    return json.dumps(record).encode() + b"\n"


def fingerprint(path: str | Path) -> list[int] | None:
    """Size, and the times of last change. The second time also shows a swap that kept the first."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
