"""A run under way, and its label maps, as the exports see them."""

import posixpath
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np

from ..engine.threads import lazy
from ..images.checked import CheckedImage
from ..images.overlays import to_pixels
from ..io.label_maps import read_label_maps
from ..io.names import relative_names
from ..presets import Options
from .folder import RunFolder
from .journal import Journal
from .label_files import LabelFile, ReadWindow
from .ranks import Ranks
from .records import Record
from .report import Report
from .sequences import FrameSequence, sequences_of
from .settings import LabelSettings
from .side_files import FrameLinks, LabelAttributes, Summary, links_file, load_objects, objects_file
from .streaming import Runner
from .tasks import Task

Result = TypeVar("Result")


@dataclass
class RunContext:
    """What an `Export` is given of the whole run.

    Attributes:
        records: of all the images in the run's folder, by name.
        has: whether the export of some name has current results for an item.
    """

    folder: RunFolder
    settings: LabelSettings
    records: Journal[Record]
    runner: Runner
    ranks: Ranks
    report: Report
    has: Callable[[str, "Item"], bool] = field(default_factory=lambda: lambda *_: False)

    @property
    def options(self) -> Options:
        """The options of its model."""
        return self.runner.model.options

    @property
    def cuts(self) -> list[str]:
        """One subfolder for each k, such as `k5/`; or just an empty name."""
        return self.settings.cuts

    def items(self, cut: str | None = None) -> Iterator["Item"]:
        """Go through the label maps in the order of their names.

        Args:
            cut: one of `cuts`; by default all.

        Returns:
            An `Item` for each image that has labels.
        """
        for own in self.cuts if cut is None else [cut]:
            for record in self.records.values():
                item = Item(self, record, own)
                if not record.error and (not self.settings.in_sequences or item.has("link")):
                    yield item

    def map(self, function: Callable[[Any], Result], values: Iterable[Any]) -> Iterator[Result]:
        """Call a function on the run's threads.

        Args:
            function: to call on each of the `values`.

        Returns:
            The results, in order.
        """
        return self.runner.engine(self.runner.model).map(function, values)

    @lazy
    def sequences(self) -> list[FrameSequence]:
        """The run's stacks, or its folders of linked files."""
        in_sequences = self.settings.in_sequences
        return sequences_of(self.records.values(), self.settings.link) if in_sequences else []

    @lazy
    def file_names(self) -> Mapping[str, str] | None:
        """Each input's path below the folder of all, if two have one name below their own."""
        stems = {x.input: x.input_name for x in self.records.values() if not x.error}
        if len({_file_name(*pair) for pair in stems.items()}) == len(stems):
            return None
        return dict(zip(stems, map(str, relative_names(list(map(PurePath, stems)))), strict=True))


def _file_name(path: str, name: str) -> str:
    return posixpath.join(posixpath.dirname(name), PurePath(path).name)


@dataclass(eq=False)
class Item:
    """One label map of a run, as an `Export` gets it. Everything is read at first use.

    Attributes:
        record: what the run knows of its image.
        cut: its subfolder, such as `k5/`, if the run has several k.
        prepared: what the export's `prepare` gave for it.
    """

    run: RunContext
    record: Record
    cut: str = ""
    prepared: Any = None
    _shared: dict[str, Any] = field(default_factory=dict)  # among the cuts of one image

    @property
    def name(self) -> str:
        """What its results are called, as `a/b` or `k5/a/b` for `a/b.jpg`."""
        return f"{self.cut}{self.record.name}"

    @property
    def file_name(self) -> str:
        """The path of its image below the input folder, as `a/b.jpg`."""
        distinct, record = self.run.file_names, self.record
        return distinct[record.input] if distinct else _file_name(record.input, record.input_name)

    @property
    def background(self) -> int | None:
        """0 if that label is the background, and None if it is a segment like any other."""
        return 0 if self.run.settings.has_background else None

    @lazy
    def labels(self) -> np.ndarray:
        """`(H, W)` int64, as in its file under `labels/`. A masked pixel is -1."""
        table = self.links and self.links.table
        return self.own_labels if table is None else table[self.own_labels].astype(np.int64)

    @lazy
    def own_labels(self) -> np.ndarray:
        """The item's labels before they are linked."""
        return self.label_file.read()

    @property
    def image(self) -> np.ndarray:
        """`(H, W, 3)` uint8, in the range and the bands that it was segmented in."""
        if "pixels" not in self._shared:
            checked: CheckedImage = self._shared.get("checked") or self.task.read(self.run.options)
            self._shared["pixels"] = to_pixels(checked)
        return np.asarray(self._shared["pixels"])

    def has(self, name: str) -> bool:
        """Tell whether another export can be built on.

        Args:
            name: one of this export's `depends_on`.

        Returns:
            Whether the run asks for it, and has current results of it for this item.
        """
        return self.run.has(name, self)

    @property
    def task(self) -> Task:
        return Task.of(self.record, self.run.settings.axes)

    @property
    def label_file(self) -> LabelFile:
        return LabelFile.of_cut(self.run.folder.path, self.record, self.cut)

    @lazy
    def attributes(self) -> LabelAttributes:
        """The classes, scores and links of its `own_labels`."""
        folder, attributes = self.run.folder.path, self.found
        if attributes.classes is None and self.has("classes"):
            table = np.zeros(self.own_labels.max() + 2, int)  # the last takes the masked pixels
            table[self.own_labels] = read_label_maps(folder / "classes" / f"{self.name}.png")[0]
            attributes = LabelAttributes(table)
        linked = attributes._replace(links=self.links, parents=self.summary.parents)
        return linked._replace(is_corrected=self.is_corrected)

    @lazy
    def found(self) -> LabelAttributes:
        """The classes and scores that a finder or a classifier gave its `own_labels`."""
        name = objects_file(self.record.name)
        is_there = name in self.record.files
        return load_objects(self.run.folder.path / name) if is_there else LabelAttributes()

    @property
    def is_corrected(self) -> bool:
        """Whether its labels hold a user's corrections."""
        return self.record.correction is not None and self.is_first_cut

    @lazy
    def links(self) -> FrameLinks | None:
        """The item's place in its sequence, and its lasting labels, if the run has sequences."""
        path = self.run.folder.path / links_file(self.name)
        return FrameLinks.load(path) if self.has("link") else None

    @property
    def summary(self) -> Summary:
        """The divisions and the spacing of its sequence."""
        return (
            Summary.load(self.run.folder.path / self.links.summary) if self.links else Summary({})
        )

    @property
    def place_in_sequence(self) -> tuple[int, int]:
        """The item's time and slice, as they are linked."""
        return (self.links.frame or 0, self.links.slice or 0) if self.links else (0, 0)

    @property
    def plane(self) -> Sequence[int]:
        """The item's slice and time in its own file, and 1 if those are a hyperstack's."""
        if self.record.plane or not self.task.is_frame:
            return self.record.plane or (0, 0, 0)
        time, depth = self.place_in_sequence  # an earlier release did not record it
        return depth, time, int(self.links is not None and None not in self.links[1:3])

    @property
    def is_first_cut(self) -> bool:
        """Whether it stands for its image, in an export that is the same for every k."""
        return self.cut == self.run.cuts[0]

    def afresh(self, prepared: object = None) -> "Item":
        """Copy it without what it has read, so that a list of items holds no pixels.

        Args:
            prepared: the copy's attribute of that name.

        Returns:
            The copy.
        """
        return Item(self.run, self.record, self.cut, prepared)


@dataclass(frozen=True)
class ItemSequence:
    """The frames of a stack, or the linked files of a folder, as an `Export` gets them.

    Attributes:
        cut: its subfolder, such as `k5/`, if the run has several k.
    """

    run: RunContext
    frames: FrameSequence
    cut: str

    @property
    def name(self) -> str:
        """What its results are called."""
        return f"{self.cut}{self.frames.name}"

    def __iter__(self) -> Iterator[Item]:
        """Go through its frames in order. One that has failed has an error in its record."""
        return (Item(self.run, self.run.records[name], self.cut) for name in self.frames.frames)


def items_of(run: RunContext, record: Record, image: CheckedImage | None = None) -> Sequence[Item]:
    """Make an item for each cut of one image, which they read only once."""
    shared = {"checked": image}
    return [Item(run, record, cut, None, shared) for cut in run.cuts]


def opened_labels(item: Item) -> AbstractContextManager[Any]:
    """Open an item's label file, which the exports of one wave decode only once."""
    return item.label_file.opened(lambda: item.own_labels)


def label_windows(item: Item) -> AbstractContextManager[ReadWindow]:
    """Open an item's label file likewise, to read some of its rows and columns."""
    return item.label_file.windows(lambda: item.own_labels)


def summary_files(run: RunContext, stem: str, suffix: str) -> list[str]:
    """Name a file for each cut: `coco.json`, or `coco_k5.json` and so on."""
    return [f"{stem}_{cut.rstrip('/')}.{suffix}" if cut else f"{stem}.{suffix}" for cut in run.cuts]
