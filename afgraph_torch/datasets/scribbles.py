"""Scribbles from any data set, with one value and one name for each class."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..images.checked import CheckedImage
from ..io.annotation_files import MAX_LABEL
from ..io.label_format import MAX_CLASSES
from ..presets import Options
from ..wording import counted
from .annotations import GroundTruth
from .class_files import class_map_of, read_class_names
from .folder import LabelledFolder, SegmentationDataset
from .mask_files import GREY, read_class_values


class PairedMasks(LabelledFolder):
    """Label images that lie apart from their images.

    Args:
        pairs: each image, and its label image under `root`.
    """

    def __init__(self, root: Path, pairs: Sequence[tuple[Path, Path]]) -> None:
        self._pairs = pairs
        super().__init__(root)

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        return ((image.stem, image, [labels]) for image, labels in self._pairs)


class ScribbledImage(NamedTuple):
    """An item of a data set, and its `(H, W)` class values, with 0 for an unmarked pixel."""

    dataset: SegmentationDataset
    number: int
    values: np.ndarray

    @property
    def path(self) -> Path:
        return self.dataset.images[self.number]

    @property
    def is_as_shown(self) -> bool:
        """Whether the viewer has stored it as it was shown, and not with its own values."""
        if not isinstance(self.dataset, LabelledFolder):
            return False
        return bool(self.dataset._viewer_notes(self.number).get("as_shown"))

    def read(self, options: Options) -> CheckedImage:
        image = self.dataset._read_image(self.number, options)
        if image.size != self.values.shape:
            sizes = (f"{width} x {height}" for height, width in (image.size, self.values.shape))
            raise ValueError(f"{self.path} is {', but its scribbles are '.join(sizes)}")
        return image


def read_scribbles(
    datasets: Sequence[SegmentationDataset], say: Callable[[str], object]
) -> tuple[list[ScribbledImage], dict[int, str]]:
    """Read the images that have a mark, and `say` what was found and what was assumed.

    A label image's value stays as it is. Named classes get the free values, in the names' order.

    Returns:
        Those images, and the name of each value.
    """
    items, names, notes = [], dict[int, str](), list[str]()
    for dataset in datasets:
        truths = [_read_marks(dataset, number) for number in range(len(dataset))]
        names |= _name_plain_values(Path(dataset.root), [x for x in truths if not x.classes], notes)
        items += [(dataset, number, x) for number, x in enumerate(truths) if x.classes]
        skipped = sum((each.skipped for each in truths), Counter(dataset._skipped))
        notes += [f"{number:,} skipped: {reason}" for reason, number in skipped.items()]
        notes += sorted({*dataset._remarks, *(note for each in truths for note in each.notes)})
    value_of = _values_by_name({name for *_, x in items for name in x.classes.values()}, names)
    if len(value_of) > MAX_CLASSES:
        raise ValueError(
            f"the scribbles hold {len(value_of):,} classes, of {MAX_CLASSES} at most; "
            "draw them with a hard pencil, and save them in a lossless format"
        )
    images = [ScribbledImage(own, n, _with_values(truth, value_of)) for own, n, truth in items]
    listed = ", ".join(f"{value} = {name}" for name, value in value_of.items())
    files = len({each.path for each in images})
    say("\n  ".join([f"Scribbles on {counted(files, 'image')}: {listed}", *notes]))
    return images, {value: name for name, value in value_of.items()}


def _read_marks(dataset: SegmentationDataset, number: int) -> GroundTruth:
    """Read one map with -1 for an unmarked pixel. A label image has no `classes` yet."""
    if not isinstance(dataset, LabelledFolder) or dataset._viewer_notes(number):
        truth = dataset._read_ground_truth(number)
        truth.maps = [np.where(truth.maps[0] > 0, truth.maps[0], -1).astype(np.int32)]
        return truth
    path = class_map_of(Path(dataset.root), dataset.names[number]) or dataset._truths[number][0]
    given = None if dataset._frame(number) is None else dataset._read_map(number, path)
    return read_class_values(path, dataset._conventions, given)


def _name_plain_values(
    root: Path, truths: Sequence[GroundTruth], notes: list[str]
) -> dict[int, str]:
    """Fill in the `classes` of label images, and return the values that these names keep."""
    by_image = [np.unique(each.maps[0][each.maps[0] >= 0]).tolist() for each in truths]
    found = sorted({value for own in by_image for value in own})
    are_colours = max(found, default=0) > MAX_LABEL + 1
    if are_colours and any(value % GREY for value in found):
        names, kept = {value: f"#{value:06x}" for value in found}, {}
    else:
        listed, step = read_class_names(root) or read_class_names(root.parent), GREY**are_colours
        names = {value: listed.get(value // step, f"class {value // step}") for value in found}
        kept = {min(x // step + (found[0] == 0), MAX_LABEL): name for x, name in names.items()}
        if found[:1] == [0]:
            notes.append("0 is a class, so every value in the results is one higher")
    for truth, own in zip(truths, by_image, strict=True):
        truth.classes = {value: names[value] for value in own}
    return kept


def _values_by_name(used: set[str], kept: dict[int, str]) -> dict[str, int]:
    """Give each name its value, and list them by rising value. A whole number is its own value."""
    numbers = {int(x): x for x in sorted(used) if x.isdecimal() and 0 < int(x) <= MAX_LABEL}
    value_of = {name: value for value, name in (numbers | kept).items()}
    taken = set(value_of.values())
    free = (value for value in count(1) if value not in taken)
    value_of |= {name: next(free) for name in sorted(used - value_of.keys())}
    return dict(sorted(value_of.items(), key=lambda pair: pair[1]))


def _with_values(truth: GroundTruth, value_of: dict[str, int]) -> np.ndarray:
    labels, own = truth.maps[0], sorted(truth.classes)
    table = np.array([0, *(value_of[truth.classes[label]] for label in own)], np.uint16)
    return np.asarray(table[np.searchsorted(own, labels, "right")])
