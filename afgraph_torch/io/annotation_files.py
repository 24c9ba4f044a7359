"""The viewer's masks: ordinary label PNGs, with a text chunk for what the pixels do not say."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from .labels import labels_of_grey, write_png
from .quiet import quietly
from .writing import atomic

FORMAT_VERSION = 2  # which adds the frame. A mask of any other image is stored as version 1.
MAX_LABEL = 65_534  # the next is a PNG's mark of an unlabelled pixel

_KEY = "afgraph-annotation"


class Annotation(NamedTuple):
    """What a user has marked on one image, or on one window of it.

    Attributes:
        objects: `(H, W)` labels, with 0 where there is none.
        classes: each label's name.
        complete: the x, y, width and height of each box in which every object is marked.
    """

    objects: np.ndarray
    classes: dict[int, str]
    complete: Sequence[Sequence[int]]

    @classmethod
    def empty(cls, size: tuple[int, int]) -> "Annotation":
        return cls(np.zeros(size, np.int64), {}, [])

    @property
    def is_empty(self) -> bool:
        return not (self.complete or self.objects.any())

    def labels(self) -> np.ndarray:
        """Return the objects' labels, with 0 for the background and -1 where nothing is known."""
        labels = np.where(self.objects > 0, self.objects, -1)
        for x, y, width, height in self.complete:
            box = np.s_[y : y + height, x : x + width]
            labels[box] = self.objects[box]
        return labels


def write_annotation(path: Path, annotation: Annotation, about: dict[str, Any]) -> None:
    """`about` says where its image came from."""
    notes = {
        "format_version": FORMAT_VERSION if about.get("frame") or about.get("position") else 1,
        "classes": annotation.classes,
        "complete": annotation.complete,
    }
    with atomic(path, durable=True) as file:
        write_png(file, annotation.labels(), {_KEY: json.dumps(notes | about)})


def annotation_notes(path: Path) -> dict[str, Any] | None:
    """Read the notes in the header of a viewer's mask. Returns None for any other file."""
    try:
        with quietly(), Image.open(path, formats=["PNG"]) as image:
            text = image.info.get(_KEY)
    except (OSError, ValueError, Image.DecompressionBombError):
        return None
    notes: dict[str, Any] | None = text and json.loads(text)
    if notes and notes["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {notes['format_version']}; upgrade afgraph_torch"
        )
    return notes


def read_annotation(path: Path) -> Annotation:
    try:
        notes = annotation_notes(path) or {}
        with quietly(), Image.open(path) as image:
            objects = labels_of_grey(image).clip(0)
        classes = {int(label): name for label, name in notes["classes"].items()}
        return Annotation(objects, classes, notes["complete"])
    except (OSError, KeyError) as error:
        raise ValueError(f"cannot read the annotation {path}: {error}") from None
