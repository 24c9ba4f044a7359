"""A run's label maps, or its proposals, as one COCO file that is written as a stream."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...api.model import pipeline_of
from ...engine.transfers import download
from ...io.run_lengths import ColumnRuns
from ...io.writing import atomic
from ...partition.solution import Solution
from ...regions.outlines.coco import coco_annotations
from ...version import __version__
from ..context import Item, RunContext, summary_files
from ..options import RunOptions
from .classes import class_count
from .protocol import Export, FromHierarchy

FORMAT_VERSION = 1

Annotation = dict[str, Any]


@dataclass(frozen=True)
class Coco(Export):
    """`coco.json`. `known_ids` are those of the categories of a finder's COCO examples."""

    known_ids: Mapping[str, int]
    with_classes: bool

    name, flag, title = "coco", "--coco", "COCO file"

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        known = run.runner.finder.category_ids if run.runner.finder else {}
        return [cls(known, options.classes is not None)] if options.coco else []

    def run_files(self, run: RunContext) -> Sequence[str]:
        return summary_files(run, "coco", "json")

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        names = run.runner.learned.class_names if run.runner.learned else ("segment",)
        if self.with_classes:
            names = tuple(f"class {n}" for n in range(class_count(run)))
        added = (x for item in run.items() if item.is_corrected for x in item.found.names or ())
        categories = dict.fromkeys([*names, *added])
        free = count(max(self.known_ids.values(), default=0) + 1)
        ids = {**self.known_ids, **{x: next(free) for x in categories if x not in self.known_ids}}

        def annotations(item: Item) -> list[Annotation]:
            attributes, found = item.attributes, []
            if self.with_classes and attributes.classes is None:  # which has been reported
                return []
            for each in coco_annotations(item.own_labels, background=item.background):
                number = 0 if attributes.classes is None else attributes.classes.item(each["label"])
                more = attributes.of(each["label"])
                if attributes.names is None:
                    more.pop("class", None)
                found.append(
                    {"category_id": ids[(attributes.names or names)[number]], **each, **more}
                )
            return found

        for cut, path in zip(run.cuts, paths, strict=True):
            _write(path, run, cut, ids, annotations)


@dataclass(frozen=True)
class ProposalList(FromHierarchy):
    """`proposals.json`, with that many ranked masks of each image."""

    count: int

    name, flag, title = "proposals", "--proposals", "proposals"
    reads_full_size = True

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        if options.proposals and not pipeline_of(run.runner.model).affinity.adjacency.ranks_regions:
            raise ValueError("--proposals needs the ranker of --preset objects")
        return [cls(options.proposals)] if options.proposals else []

    def collect(self, solution: Solution) -> Sequence[object]:
        maps = download(*solution.cells.pixels)
        return list(zip(solution.graph.candidates(), maps, strict=True))

    def item_files(self, item: Item) -> Sequence[str]:
        return [f"journal/proposals/{item.record.name}.json"] if item.is_first_cut else []

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        candidates, cells = item.prepared
        ranked, runs, annotations = candidates.ranked(self.count), ColumnRuns.of(cells), []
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
        with atomic(paths[0]) as file:
            file.write(
                json.dumps({"format_version": FORMAT_VERSION, "annotations": annotations}).encode()
            )

    def run_files(self, run: RunContext) -> Sequence[str]:
        return ["proposals.json"]

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        def annotations(item: Item) -> list[Annotation]:
            if not item.has(self.name):
                return []
            stored = json.loads((run.folder.path / self.item_files(item)[0]).read_bytes())
            return [{"category_id": 1, **each} for each in stored["annotations"]]

        _write(paths[0], run, run.cuts[0], {"object": 1}, annotations)


def _write(
    path: Path,
    run: RunContext,
    cut: str,
    category_ids: Mapping[str, int],
    annotations: Callable[[Item], list[Annotation]],
) -> None:
    info = {
        "description": "model-labelled by afgraph_torch",
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    by_image = enumerate(run.map(annotations, run.items(cut)), 1)
    found = ({"image_id": number, **each} for number, own in by_image for each in own)
    with atomic(path) as file:
        file.write(f'{{"info": {json.dumps(info)}, "licenses": []'.encode())
        _write_list(file, "categories", ({"id": n, "name": x} for x, n in category_ids.items()))
        _write_list(file, "images", _images(run.items(cut)))
        _write_list(file, "annotations", found)
        file.write(b"}\n")


def _images(items: Iterable[Item]) -> Iterator[dict[str, Any]]:
    for item in items:
        record = item.record
        entry = {"file_name": item.file_name, "height": record.height, "width": record.width}
        entry |= {} if record.frame is None else {"page": record.frame.number}
        entry |= {"corrected": True} if item.is_corrected else {}
        yield entry if record.position is None else entry | {"position": record.position}


def _write_list(file: BinaryIO, key: str, entries: Iterable[dict[str, Any]]) -> None:
    """Each entry without an id gets one, from 1."""
    file.write(f',\n"{key}": ['.encode())
    for number, entry in enumerate(entries, 1):
        file.write(f"{',' if number > 1 else ''}\n{json.dumps({'id': number, **entry})}".encode())
    file.write(b"]")
