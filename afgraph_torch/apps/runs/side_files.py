"""What a run's journal keeps of an image besides its labels: its objects' scores, or proposals."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ...io.npz import read_archive, write_archive
from ...io.run_lengths import ColumnRuns
from ...io.writing import atomic
from ...models.objects.ranking import RankedRegions
from ...regions.finder.scorer import FoundObjects
from .journal import OBJECTS, PROPOSALS
from .links import FrameLinks

_VERSION = 1


class LabelAttributes(NamedTuple):
    """What is known of an image's labels, in arrays that a label indexes.

    Attributes:
        classes: numbers, from `--classes` or from a finder.
        names: of those classes, if they have any.
        scores: a finder's. With them, label 0 is the background, which exports omit.
        links: a frame's, with the `parents` of its sequence.
    """

    classes: np.ndarray | None = None
    names: Sequence[str] | None = None
    scores: np.ndarray | None = None
    links: FrameLinks | None = None
    parents: Mapping[int, int] = MappingProxyType({})

    @property
    def first_label(self) -> int:
        return int(self.scores is not None)

    def of(self, label: int) -> dict[str, Any]:
        """Those that it has of `class`, `score`, `frame`, `slice`, lasting `label` and `parent`."""
        found: dict[str, Any] = {}
        if self.links is not None:
            _, frame, depth, table = self.links
            lasting = label if table is None else int(table[label])
            own = {
                "label": lasting,
                "frame": frame,
                "slice": depth,
                "parent": self.parents.get(lasting),
            }
            found = {name: value for name, value in own.items() if value is not None}
        if self.classes is not None:
            number = int(self.classes[label])
            found["class"] = number if self.names is None else self.names[number]
        if self.scores is not None:
            found["score"] = round(float(self.scores[label]), 4)
        return found


def objects_file(name: str) -> str:
    return f"{OBJECTS}/{name}.npz"


def save_objects(path: Path, found: FoundObjects, names: Sequence[str]) -> None:
    arrays = {"classes": np.append(0, found.classes), "scores": np.append(0, found.scores)}
    write_archive(path, _VERSION, arrays | {"names": np.array(names)})


def load_objects(path: Path) -> LabelAttributes:
    with read_archive(path, _VERSION, "a run's file of objects") as archive:
        return LabelAttributes(archive["classes"], archive["names"].tolist(), archive["scores"])


def proposals_file(name: str) -> str:
    return f"{PROPOSALS}/{name}.json"


def save_proposals(path: Path, ranked: RankedRegions, cells: np.ndarray) -> None:
    """As COCO's annotations, without their ids. `cells` is the image's `(H, W)` map."""
    runs, annotations = ColumnRuns.of(cells), []
    for row, (left, top, right, bottom) in enumerate(ranked.boxes.tolist()):
        is_member = np.zeros(ranked.regions.leaves.shape[1] + 1, bool)  # the last is for -1
        is_member[ranked.regions.cells_of(row)] = True
        annotations.append({
            "segmentation": runs.encoded(np.flatnonzero(is_member[runs.values])),
            "bbox": [left, top, right - left, bottom - top],
            "area": int(ranked.areas[row]),
            "iscrowd": 0,
            "score": round(float(ranked.scores[row]), 5),
        })  # fmt: skip
    with atomic(path) as file:
        file.write(json.dumps({"format_version": _VERSION, "annotations": annotations}).encode())


def load_proposals(path: Path) -> list[dict[str, Any]]:
    return list(json.loads(path.read_bytes())["annotations"])
