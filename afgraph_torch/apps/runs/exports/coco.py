"""A run's label maps as one COCO file, written as a stream."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any, BinaryIO

import numpy as np

from ....engine.stream import Engine
from ....io.label_maps import read_label_maps
from ....io.names import relative_names
from ....io.writing import atomic
from ....kernels.jit import kernel
from ....version import __version__
from ..journal import Record
from ..label_files import LabelFile

FORMAT_VERSION = 1


def write_coco(
    folder: Path, records: Sequence[Record], cut: str, n_classes: int | None, engine: Engine
) -> None:
    """`coco.json`; or `coco_k5.json` for the `cut` "k5/" of a run with several."""

    def annotations(item: tuple[int, Record]) -> list[dict[str, Any]]:
        image_id, record = item
        labels = LabelFile.of_cut(folder, record, cut).read()
        categories = np.ones(labels.max() + 2, int)
        if n_classes is not None:
            path = folder / "classes" / f"{cut}{record['name']}.png"
            if not path.exists():  # which has been reported
                return []
            categories[labels] = read_label_maps(path)[0] + 1
        return [
            {"image_id": image_id, "category_id": categories.item(each["label"]), **each}
            for each in segments_of(labels)
        ]

    names = ["segment"] if n_classes is None else [f"class {n}" for n in range(n_classes)]
    info = {
        "description": "model-labelled by afgraph_torch",
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    found = (each for image in engine.map(annotations, enumerate(records, 1)) for each in image)
    name = f"coco_{cut.rstrip('/')}.json" if cut else "coco.json"
    with atomic(folder / name) as file:
        file.write(f'{{"info": {json.dumps(info)}, "licenses": []'.encode())
        _write_list(file, "categories", ({"name": name} for name in names))
        _write_list(file, "images", _images(records))
        _write_list(file, "annotations", found)
        file.write(b"}\n")


def _images(records: Sequence[Record]) -> Iterator[dict[str, Any]]:
    """Named below their input folder; if two would be alike, below the folder that all share."""
    paths = [PurePath(record["input"]) for record in records]
    names = [PurePath(x["name"]).with_name(y.name) for x, y in zip(records, paths, strict=True)]
    distinct = names if len(set(names)) == len(names) else relative_names(paths)
    for name, record in zip(distinct, records, strict=True):
        yield {"file_name": name.as_posix(), "height": record["height"], "width": record["width"]}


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
