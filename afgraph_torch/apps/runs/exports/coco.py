"""A run's label maps as one COCO file, written as a stream."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ....engine.stream import Engine
from ....io.writing import atomic
from ....kernels.jit import kernel
from ....version import __version__
from ..journal import Record
from .cuts import Cut, file_names, summary_name

FORMAT_VERSION = 1


def write_coco(
    folder: Path, records: Sequence[Record], cut: str, n_classes: int | None, engine: Engine
) -> None:
    """`cut` is the label files' folder under `labels/`."""

    def annotations(item: tuple[int, Record]) -> list[dict[str, Any]]:
        image_id, record = item
        own = Cut.of(record, cut, folder)
        labels = own.labels.read()
        classes = np.zeros(labels.max() + 1, int) if n_classes is None else own.classes(folder)
        if classes is None:
            return []
        return [
            {"image_id": image_id, "category_id": classes.item(each["label"]) + 1, **each}
            for each in segments_of(labels)
        ]

    names = ["segment"] if n_classes is None else [f"class {n}" for n in range(n_classes)]
    info = {
        "description": "model-labelled by afgraph_torch",
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    found = (each for image in engine.map(annotations, enumerate(records, 1)) for each in image)
    with atomic(folder / summary_name("coco", cut, "json")) as file:
        file.write(f'{{"info": {json.dumps(info)}, "licenses": []'.encode())
        _write_list(file, "categories", ({"name": name} for name in names))
        _write_list(file, "images", _images(records))
        _write_list(file, "annotations", found)
        file.write(b"}\n")


def _images(records: Sequence[Record]) -> Iterator[dict[str, Any]]:
    for name, record in zip(file_names(records), records, strict=True):
        yield {"file_name": name, "height": record["height"], "width": record["width"]}


def _write_list(file: BinaryIO, key: str, entries: Iterable[dict[str, Any]]) -> None:
    """Each entry gets its id, from 1."""
    file.write(f',\n"{key}": ['.encode())
    for number, entry in enumerate(entries, 1):
        file.write(f"{',' * (number > 1)}\n{json.dumps({'id': number, **entry})}".encode())
    file.write(b"]")


def segments_of(labels: np.ndarray) -> list[dict[str, Any]]:
    """Each label's mask as compressed runs down the columns, with its box and area."""
    from scipy.ndimage import find_objects

    flat = labels.ravel("F")
    starts = np.flatnonzero(np.diff(flat, prepend=-2))
    bounds = np.column_stack([starts, np.append(starts[1:], len(flat))])
    order = np.argsort(flat[starts], kind="stable")
    values, firsts = np.unique(flat[starts[order]], return_index=True)
    boxes, segments = find_objects(labels + 1), []
    for value, runs in zip(values.tolist(), np.split(bounds[order], firsts[1:]), strict=True):
        if value >= 0:
            counts = np.trim_zeros(np.diff(runs.ravel(), prepend=0, append=len(flat)), "b")
            (y, x), text = boxes[value], _packed(counts).tobytes().decode()
            segments.append({
                "label": value,
                "segmentation": {"size": list(labels.shape), "counts": text},
                "bbox": [x.start, y.start, x.stop - x.start, y.stop - y.start],
                "area": int(counts[1::2].sum()),
                "iscrowd": 0,
            })  # fmt: skip
    return segments


@kernel
def _packed(counts: np.ndarray) -> np.ndarray:
    """COCO's text: each count less the one before last, in signed groups of five bits."""
    text, length = np.empty(13 * len(counts), np.uint8), 0
    for place in range(len(counts)):
        rest, more = counts[place] - (counts[place - 2] if place > 2 else 0), True
        while more:
            bits, rest = rest & 31, rest >> 5
            more = rest != -(bits >> 4)
            text[length] = 48 + bits + 32 * more
            length += 1
    return text[:length]
