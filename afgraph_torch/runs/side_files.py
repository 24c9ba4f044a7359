"""What a run's journal keeps of a label map besides its labels: scores, classes and links."""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ..io.identity import fingerprint
from ..io.npz import read_archive, write_archive
from ..io.writing import atomic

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


def links_file(item_name: str) -> str:
    return f"journal/links/{item_name}.npz"


class Summary(NamedTuple):
    """A sequence's divisions, and its steps from slice to slice and from frame to frame."""

    parents: dict[int, int]
    depth: float | None = None
    depth_unit: str = ""
    interval: float | None = None
    time_unit: str = ""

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
    return Summary(
        parents, **{name: stored[name] for name in Summary._fields[1:] if name in stored}
    )


class LabelAttributes(NamedTuple):
    """What is known of an image's labels, in arrays that a label indexes.

    Attributes:
        classes: numbers, from `--classes`, a finder or a classifier.
        names: of those classes, if they have any.
        scores: a finder's; or a classifier's mean probability over a class's pixels.
        near_misses: the sum of the scores that a finder only just rejected.
        links: a frame's, with the `parents` of its sequence.
    """

    classes: np.ndarray | None = None
    names: Sequence[str] | None = None
    scores: np.ndarray | None = None
    links: FrameLinks | None = None
    parents: Mapping[int, int] = MappingProxyType({})
    near_misses: float = 0
    is_corrected: bool = False

    def of(self, label: int) -> dict[str, Any]:
        """Look up a label's `class`, `score`, `frame`, `slice`, lasting `label` and `parent`."""
        found: dict[str, Any] = {}
        if self.links is not None:
            _, frame, depth, table = self.links
            lasting = label if table is None else int(table[label])
            own = {"label": lasting, "frame": frame, "slice": depth}
            own["parent"] = self.parents.get(lasting)
            found = {name: value for name, value in own.items() if value is not None}
        if self.classes is not None:
            number = int(self.classes[label])
            found["class"] = number if self.names is None else self.names[number]
        if self.scores is not None and not np.isnan(self.scores[label]):
            found["score"] = round(float(self.scores[label]), 4)
        if self.is_corrected:
            found["corrected"] = True
        return found


def objects_file(name: str) -> str:
    return f"journal/objects/{name}.npz"


def save_objects(path: Path, found: LabelAttributes) -> None:
    stored = ("classes", "names", "scores", "near_misses")
    write_archive(path, _VERSION, {name: np.asarray(getattr(found, name)) for name in stored})


def load_objects(path: Path) -> LabelAttributes:
    with read_archive(path, _VERSION, "a run's file of objects") as archive:
        found = LabelAttributes(archive["classes"], archive["names"].tolist(), archive["scores"])
        return found._replace(near_misses=float(archive.get("near_misses", 0)))
