"""A run's label maps, or its proposals, as one COCO file that is written as a stream."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ....engine.stream import Engine
from ....io.run_lengths import ColumnRuns
from ....io.writing import atomic
from ....version import __version__
from ..journal import PROPOSALS_FILE, Record
from ..side_files import load_proposals, proposals_file
from .cuts import Cut, file_names, summary_name

FORMAT_VERSION = 1

Annotation = dict[str, Any]


def write_coco(
    folder: Path,
    records: Sequence[Record],
    cut: str,
    categories: Sequence[str],
    with_classes: bool,
    engine: Engine,
) -> None:
    """`cut` is the label files' folder under `labels/`."""

    def annotations(record: Record) -> list[Annotation]:
        own = Cut.of(record, cut, folder)
        attributes, found = own.attributes(folder, with_classes), []
        if with_classes and attributes.classes is None:
            return []
        for each in segments_of(own.labels.read(), attributes.first_label):
            number = 0 if attributes.classes is None else attributes.classes.item(each["label"])
            more = attributes.of(each["label"])
            if attributes.names is None:
                more.pop("class", None)
            found.append({"category_id": number + 1, **each, **more})
        return found

    _write(folder / summary_name("coco", cut, "json"), records, categories, annotations, engine)


def write_proposals(folder: Path, records: Sequence[Record], engine: Engine) -> None:
    def annotations(record: Record) -> list[Annotation]:
        name = proposals_file(record["name"])
        found = load_proposals(folder / name) if name in record["files"] else []
        return [{"category_id": 1, **each} for each in found]

    _write(folder / PROPOSALS_FILE, records, ["object"], annotations, engine)


def _write(
    path: Path,
    records: Sequence[Record],
    categories: Sequence[str],
    annotations: Callable[[Record], list[Annotation]],
    engine: Engine,
) -> None:
    info = {
        "description": "model-labelled by afgraph_torch",
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    by_image = enumerate(engine.map(annotations, records), 1)
    found = ({"image_id": number, **each} for number, own in by_image for each in own)
    with atomic(path) as file:
        file.write(f'{{"info": {json.dumps(info)}, "licenses": []'.encode())
        _write_list(file, "categories", ({"name": name} for name in categories))
        _write_list(file, "images", _images(records))
        _write_list(file, "annotations", found)
        file.write(b"}\n")


def _images(records: Sequence[Record]) -> Iterator[dict[str, Any]]:
    for name, record in zip(file_names(records), records, strict=True):
        page = {"page": record["frame"][1]} if "frame" in record else {}
        yield {"file_name": name, "height": record["height"], "width": record["width"], **page}


def _write_list(file: BinaryIO, key: str, entries: Iterable[dict[str, Any]]) -> None:
    """Each entry gets its id, from 1."""
    file.write(f',\n"{key}": ['.encode())
    for number, entry in enumerate(entries, 1):
        file.write(f"{',' * (number > 1)}\n{json.dumps({'id': number, **entry})}".encode())
    file.write(b"]")


def segments_of(labels: np.ndarray, first_label: int = 0) -> list[Annotation]:
    """Each label's mask as compressed runs down the columns, with its box and area."""
    from scipy.ndimage import find_objects

    runs = ColumnRuns.of(labels)
    order = np.argsort(runs.values, kind="stable")
    values, firsts = np.unique(runs.values[order], return_index=True)
    boxes, segments = find_objects(labels + 1), []
    for value, rows in zip(values.tolist(), np.split(order, firsts[1:]), strict=True):
        if value >= first_label:
            y, x = boxes[value]
            segments.append({
                "label": value,
                "segmentation": runs.encoded(rows),
                "bbox": [x.start, y.start, x.stop - x.start, y.stop - y.start],
                "area": int(np.diff(runs.bounds[rows]).sum()),
                "iscrowd": 0,
            })  # fmt: skip
    return segments
