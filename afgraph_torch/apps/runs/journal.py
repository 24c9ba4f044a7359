"""A run's memory: its options, and a record of each image, safe against a kill at any moment.

Each process appends lines of JSON to a file of its own. A torn line is ignored, so the image
is simply done again. Ending a run folds the files into one.
"""

import json
import os
import re
import zlib
from collections.abc import Collection, Iterable, Iterator, MutableMapping
from contextlib import AbstractContextManager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

from ...io.writing import atomic, remove_partial_files
from ...version import __version__
from .locking import locked
from .sources import JOURNAL_FOLDER, RUN_FILE

FORMAT_VERSION = 2  # 2 adds settings for reading, and each record's range
CLASSES_FILE, CLASSES_SHEET = "classes.npz", "classes.jpg"
DESCRIPTIONS, INTENSITY_STATISTICS = f"{JOURNAL_FOLDER}/segments", f"{JOURNAL_FOLDER}/tones"
MEASUREMENTS = f"{JOURNAL_FOLDER}/measurements"
OBJECTS, PROPOSALS = f"{JOURNAL_FOLDER}/objects", f"{JOURNAL_FOLDER}/proposals"
FRAMES = f"{JOURNAL_FOLDER}/frames"  # labels before they are linked, or gathered into a stack
LINKS, SEQUENCES = f"{JOURNAL_FOLDER}/links", f"{JOURNAL_FOLDER}/sequences"
FINDER_FILE, PROPOSALS_FILE = "finder.npz", "proposals.json"

RESULT_FOLDERS = ("labels", "boundaries", "mean", "ucm", "thumbnails", "classes", "polygons")

# What is made from a label file, by flag, folder and suffix; and what is made from all of them.
_DERIVED = {
    "--classes": (
        ("classes", "png"),
        ("classes", "tif"),
        (DESCRIPTIONS, "npz"),
        (INTENSITY_STATISTICS, "npz"),
    ),
    "--polygons": (("polygons", "geojson"),),
    "--table": ((MEASUREMENTS, "npz"),),
}
_SUMMARIES = re.compile(
    r"classes\.(npz|jpg)|(coco(_k\d+)?|proposals)\.json|(records|(regions|tracks)(_k\d+)?)\.csv"
)

_ADDABLE = ("overlays", "contact_sheet", "proposals", "link")  # may differ between runs
_CHECKSUM_BLOCKS, _CHECKSUM_BLOCK_BYTES = 16, 16_384

Record = dict[str, Any]


class Records(MutableMapping[str, Record]):
    """Records by name. They are held as their lines, which take far less memory than dicts."""

    def __init__(self, lines: Iterable[tuple[str, bytes]] = ()) -> None:
        self.lines = dict(lines)

    def __getitem__(self, name: str) -> Record:
        record: Record = json.loads(self.lines[name])
        return record

    def __setitem__(self, name: str, record: Record) -> None:
        self.lines[name] = encode(record)

    def __delitem__(self, name: str) -> None:
        del self.lines[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.lines)

    def __len__(self) -> int:
        return len(self.lines)


class Journal:
    """The output folder's `run.json` and `journal/`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def locked(self) -> AbstractContextManager[None]:
        """Keep other runs out of the folder."""
        (self.folder / JOURNAL_FOLDER).mkdir(parents=True, exist_ok=True)
        refusal = f"another run is writing to {self.folder}; wait for it"
        return locked(self.folder / JOURNAL_FOLDER / "lock", refusal)

    def settings(self) -> dict[str, Any]:
        """Those of the folder's run, if they can be read."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            return dict(json.loads((self.folder / RUN_FILE).read_bytes())["settings"])
        return {}

    def begin(
        self,
        settings: dict[str, Any],
        defaults: dict[str, Any],
        overwrite: bool,
        unrecorded: Iterable[str] = (),
    ) -> None:
        """Go on with the folder's run if it has these settings; replace it only on request.

        Args:
            defaults: the value of a setting that an earlier release did not yet have.
            unrecorded: the files that the folder's run may have written just before a kill.
        """
        settings, defaults = json.loads(json.dumps([settings, defaults]))
        difference = self._difference(settings, defaults)
        if difference and not overwrite:
            raise ValueError(f"{self.folder} {difference}; use another folder, or --overwrite")
        remove_partial_files(self.folder)
        if difference:
            self.forget(self.read())
            self.remove(unrecorded)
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
            if before.get(name) != value and name not in _ADDABLE
        ]
        return f"was made with {'; '.join(changes)}" if changes else None

    def forget(self, names: Collection[str]) -> None:
        """Remove those results and their records; and their packs, unless others lie there too."""
        records, packs = self.read(), set()
        for record in map(records.pop, names):
            self.remove([*record["files"], *record.get("gathered_in", ())])
            packs.update(_packs_of(record))
        for record in records.values() if packs else ():
            packs.difference_update(_packs_of(record))
        self._unlink(packs)
        self._replace(records)

    def remove_summaries(self) -> None:
        """All that was made from the whole run."""
        self.remove(x.name for x in self.folder.iterdir() if _SUMMARIES.fullmatch(x.name))

    def keep_only(self, kinds: Collection[str]) -> None:
        """Remove the recorded files that are not in one of those folders, such as `labels`."""
        records, folders = self.read(), tuple(f"{kind}/" for kind in kinds)
        for name, record in records.items():
            kept = {x: size for x, size in record["files"].items() if x.startswith(folders)}
            if len(kept) < len(record["files"]):
                self._unlink(record["files"].keys() - kept.keys())
                records[name] = record | {"files": kept}
        self._replace(records)

    def remove_derived(self, files: Iterable[str], keeping: Collection[str] = ()) -> None:
        """What was made from the label files among them, unless by those flags."""
        kinds = [kind for flag, own in _DERIVED.items() if flag not in keeping for kind in own]
        cuts = filter(None, map(cut_name, files))
        self._unlink(f"{folder}/{cut}.{suffix}" for cut in cuts for folder, suffix in kinds)

    def remove(self, files: Iterable[str]) -> None:
        """Those files, and what was made from them."""
        files = list(files)
        self._unlink(files)
        self.remove_derived(files)

    def remove_empty_folders(self) -> None:
        """Only while no rank is writing."""
        for kind in (*RESULT_FOLDERS, FRAMES, LINKS, SEQUENCES):
            for folder, _, _ in os.walk(self.folder / kind, topdown=False):
                with suppress(OSError):
                    os.rmdir(folder)

    def _unlink(self, names: Iterable[str]) -> None:
        for name in names:
            if not (os.path.isabs(name) or ".." in Path(name).parts):
                with suppress(OSError):
                    (self.folder / name).unlink()

    def _files(self) -> list[Path]:
        return sorted((self.folder / JOURNAL_FOLDER).glob("*.jsonl"))

    def read(self) -> Records:
        """The latest record of each result, in the order of their names."""
        lines = {}
        for path in self._files():
            with open(path, "rb") as file:
                for line in file:
                    with suppress(ValueError, KeyError, TypeError):
                        # A kill may have cut off the line's end alone.
                        lines[json.loads(line)["name"]] = line.rstrip() + b"\n"
        return Records(sorted(lines.items()))

    def next_number(self) -> int:
        """Files are ordered by this number, since machines' clocks may disagree."""
        return 1 + max((int(path.name.partition("-")[0]) for path in self._files()), default=0)

    def open(self, number: int, rank: int) -> BinaryIO:
        return open(self.folder / JOURNAL_FOLDER / f"{number:09}-{rank}.jsonl", "ab", buffering=0)

    def fold(self) -> Records:
        """Replace all journal files by one, and return its records."""
        records = self.read()
        self._replace(records)
        return records

    def _replace(self, records: Records) -> None:
        old = self._files()
        with atomic(self.folder / JOURNAL_FOLDER / f"{self.next_number():09}-all.jsonl") as file:
            file.writelines(records.lines.values())
        for path in old:
            path.unlink()


def cut_name(file: str) -> str | None:
    """`k5/a/b` for the label file `labels/k5/a/b.png`. None for any other kind of file."""
    for folder in ("labels/", f"{FRAMES}/"):
        if file.startswith(folder):
            return file.removeprefix(folder).rpartition(".")[0]
    return None


def pack_of(record: Record, label_file: str) -> str:
    """The tar that holds one of a packed record's label files. Both are under the run's folder."""
    cut = label_file.rpartition(".")[0].removesuffix(record["name"])
    return f"{cut}{record['pack'][0]}.tar"


def _packs_of(record: Record) -> list[str]:
    files = record["files"] if "pack" in record else ()
    return [pack_of(record, name) for name in files if name.startswith("labels/")]


def remove_pages(folder: Path) -> None:
    for path in folder.glob("index*.html"):
        if re.fullmatch(r"index(-\d+)?", path.stem):
            path.unlink()


def encode(record: Record) -> bytes:
    return json.dumps(record).encode() + b"\n"


def fingerprint(path: str | Path) -> list[int] | None:
    """Size, and the times of last change. The second time also shows a swap that kept the first."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def checksum(path: str) -> list[int] | None:
    """Its size, and a checksum of blocks from all over it. A moved or copied file keeps both."""
    state = fingerprint(path)
    return state and _checksum(path, *state)


@lru_cache(maxsize=16)  # for an archive's members
def _checksum(path: str, size: int, *_times: int) -> list[int] | None:
    step, total = max(size // _CHECKSUM_BLOCKS, _CHECKSUM_BLOCK_BYTES), 0
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        for start in range(0, size, step):
            file.seek(start)
            total = zlib.crc32(file.read(_CHECKSUM_BLOCK_BYTES), total)
        return [size, total]
    return None
