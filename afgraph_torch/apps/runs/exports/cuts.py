"""A run's label files, as the exports read them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from ....io.label_maps import read_label_maps
from ....io.members import Member
from ....io.names import relative_names
from ....io.sidecars import SourceFile
from ..journal import Record
from ..label_files import LabelFile
from ..links import FrameLinks, Summary, links_file
from ..side_files import LabelAttributes, load_objects, objects_file
from ..tasks import Task, name_of_input


class Cut(NamedTuple):
    """One label file of a run.

    Attributes:
        name: its path under `labels/`, without the suffix.
        georeferenced: whether its image is; None if the record does not say.
        downsample: as in `Origin`, or None.
        objects: the file of its objects' scores and classes, if a finder made it.
        links: the file of its links, if it is a frame of a sequence.
    """

    task: Task
    name: str
    labels: LabelFile
    georeferenced: bool | None
    downsample: Sequence[float] | None
    objects: Path | None
    links: Path | None

    @property
    def member(self) -> Member | None:
        return self.task.member

    @classmethod
    def of(cls, record: Record, cut: str, folder: Path) -> "Cut":
        name, labels = f"{cut}{record['name']}", LabelFile.of_cut(folder, record, cut)
        placing, objects = (
            (record.get("georeferenced"), record.get("downsample")),
            objects_file(record["name"]),
        )
        scores = folder / objects if objects in record["files"] else None
        links = folder / links_file(name) if "gathered_in" in record else None
        return cls(Task.of(record), name, labels, *placing, scores, links)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The int32 labels, without reading a large file whole: an array, or a rasterio band."""
        path, is_loose = self.labels.path, self.labels.pack is None
        if is_loose and path.suffix == ".tif":
            import rasterio

            from ....io.gdal import opened

            with (
                open(path, "rb") as file,
                opened(SourceFile(file), "GTiff", GEOREF_SOURCES="NONE") as dataset,
            ):
                yield rasterio.band(dataset, 1)
        elif is_loose and path.suffix == ".npy":
            yield np.load(path, mmap_mode="r")
        else:
            yield self.labels.read().astype(np.int32)

    def attributes(self, folder: Path, with_classes: bool) -> LabelAttributes:
        attributes = self._classes(folder, with_classes)
        if self.links is None:
            return attributes
        links = FrameLinks.load(self.links)
        return attributes._replace(
            links=links, parents=Summary.load(folder / links.summary).parents
        )

    def _classes(self, folder: Path, with_classes: bool) -> LabelAttributes:
        """A finder's; or the classes of `--classes`, unless that failed, which was reported."""
        if self.objects is not None:
            return load_objects(self.objects)
        path = folder / "classes" / f"{self.name}.png"
        if not (with_classes and path.exists()):
            return LabelAttributes()
        labels = self.labels.read()
        table = np.zeros(labels.max() + 2, int)  # the last entry takes the masked pixels
        table[labels] = read_label_maps(path)[0]
        return LabelAttributes(table)


def file_names(records: Sequence[Record]) -> Iterator[str]:
    """The images below their input folder; if two would be alike, below the folder of all."""
    stems = {record["input"]: name_of_input(record) for record in records}
    paths = list(map(PurePath, stems))
    names = [PurePath(x).with_name(y.name) for x, y in zip(stems.values(), paths, strict=True)]
    distinct = names if len(set(names)) == len(names) else relative_names(paths)
    by_input = dict(zip(stems, distinct, strict=True))
    return (by_input[record["input"]].as_posix() for record in records)


def summary_name(stem: str, cut: str, suffix: str) -> str:
    """`coco.json`; or `coco_k5.json` for the `cut` "k5/" of a run with several."""
    return f"{stem}_{cut.rstrip('/')}.{suffix}" if cut else f"{stem}.{suffix}"
