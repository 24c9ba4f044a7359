"""Label maps and annotations as the JSON that the page sends and receives."""

import math
from typing import Any

import numpy as np

from ...io.annotation_files import MAX_LABEL, Annotation

MAX_NAME_LENGTH = 100

Size = tuple[int, int]


def encode_map(labels: np.ndarray) -> dict[str, list[int]]:
    """Encode a label map as runs along its rows."""
    flat = labels.ravel().astype(np.int64)
    starts = np.flatnonzero(np.diff(flat, prepend=flat[0] - 1))
    return {"values": flat[starts].tolist(), "lengths": np.diff(starts, append=len(flat)).tolist()}


def decode_map(runs: Any, size: Size) -> np.ndarray:
    values, lengths = (
        integers(runs["values"], MAX_LABEL),
        integers(runs["lengths"], math.prod(size)),
    )
    if values.ndim != 1 or values.shape != lengths.shape or lengths.sum() != math.prod(size):
        raise ValueError("the mask does not have the image's size")
    return values.repeat(lengths).reshape(size)


def integers(values: Any, highest: Any) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind != "i" or (array < 0).any() or (array > highest).any():
        raise ValueError(f"expected whole numbers from 0 to {highest}")
    return array


def encode_annotation(annotation: Annotation) -> dict[str, Any]:
    return annotation._asdict() | {"objects": encode_map(annotation.objects)}


def decode_annotation(message: Any, size: Size) -> Annotation:
    """Decode an annotation, with the classes of just those objects that are there."""
    objects = decode_map(message["objects"], size)
    labels = np.unique(message["objects"]["values"]).tolist()
    classes = {label: message["classes"][str(label)] for label in labels if label}
    if not all(isinstance(x, str) and 0 < len(x) <= MAX_NAME_LENGTH for x in classes.values()):
        raise ValueError(f"a class's name must have 1 to {MAX_NAME_LENGTH} characters")
    boxes = [integers(box, max(size)).reshape(4).tolist() for box in message["complete"]]
    return Annotation(objects, classes, boxes)
