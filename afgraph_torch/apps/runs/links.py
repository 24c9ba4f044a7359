"""What the journal keeps of a gathered sequence, for the exports."""

import json
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...io.npz import read_archive, write_archive
from ...io.writing import atomic
from .journal import LINKS, fingerprint

_VERSION = 1


class FrameLinks(NamedTuple):
    """One frame's place in time and in depth, where its sequence has such an axis.

    Attributes:
        summary: the file of its sequence's `Summary`, under the run's folder.
        table: the lasting label of each of its own, and then -1. None without `--link`.
    """

    summary: str
    frame: int | None
    slice: int | None
    table: np.ndarray | None

    def save(self, path: Path) -> None:
        write_archive(path, _VERSION, {k: x for k, x in self._asdict().items() if x is not None})

    @classmethod
    def load(cls, path: Path) -> "FrameLinks":
        with read_archive(path, _VERSION, "a run's file of links") as archive:
            frame, depth = (int(archive[x]) if x in archive else None for x in ("frame", "slice"))
            return cls(str(archive["summary"]), frame, depth, archive.get("table"))


def links_file(cut_name: str) -> str:
    return f"{LINKS}/{cut_name}.npz"


class Summary(NamedTuple):
    """Of one sequence.

    Attributes:
        stamp: of what its results were made from.
        depth: from slice to slice, in the unit of the file's pixel size.
    """

    stamp: str
    parents: dict[int, int]
    depth: float | None

    def save(self, path: Path) -> None:
        with atomic(path) as file:
            file.write(json.dumps({"format_version": _VERSION, **self._asdict()}).encode())

    @classmethod
    def load(cls, path: Path) -> "Summary":
        return _summary(path, repr(fingerprint(path)))


@lru_cache(maxsize=8)  # every frame of a sequence asks for it
def _summary(path: Path, _state: str) -> Summary:
    stored = json.loads(path.read_bytes())
    parents = {int(label): parent for label, parent in stored["parents"].items()}
    return Summary(stored["stamp"], parents, stored["depth"])
