"""Mask files as annotation tools write them, to label maps with one value for each object."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

from ..io.label_maps import read_label_maps
from .annotations import HIDDEN, Conventions, GroundTruth, paint_objects

_GREY = 0x010101  # a grey level times this is the label of that colour
_WHITES = (255, 65535, 255 * _GREY)
_VOC_VOID_COLOUR = [224, 224, 192]
_MIN_DISJOINT_SHARE = 0.75  # objects' masks hardly overlap, and annotators' mostly do
_MIN_GREY_LEVELS = 4  # in a binary mask with smoothed edges


def read_masks(
    paths: Sequence[Path], conventions: Conventions, all_are_binary: Callable[[], bool]
) -> GroundTruth:
    """One image's masks.

    Args:
        all_are_binary: whether the whole data set is. If not, a mask of zeros and ones is more
            likely to show a single object in several pieces.
    """
    truth = GroundTruth([])
    if conventions.mask_files != "annotators" and _join_objects(paths, conventions, truth):
        return truth
    for labels in _maps(paths, conventions, truth.notes):
        value = _only_value(labels)
        if value and (conventions.binary_masks or value in _WHITES or all_are_binary()):
            labels = _from_binary(labels, conventions, truth.notes)
        truth.maps.append(labels)
    if len(truth.maps) > 1 and conventions.mask_files is None:
        truth.notes.add(
            "an image's several masks are read as those of several annotators "
            "(--mask-files objects if each shows one object)"
        )
    return truth


def are_binary(paths: Sequence[Path], conventions: Conventions) -> bool:
    """Whether none of them has two values above 0. A file that cannot be read says nothing."""
    with suppress(ValueError):
        return all(_only_value(each) is not None for each in _maps(paths, conventions, set()))
    return True


def _maps(paths: Sequence[Path], conventions: Conventions, notes: set[str]) -> Iterator[np.ndarray]:
    """With -1 for void and 0 for the background. One file at a time is in memory."""
    for path in paths:
        for labels in read_label_maps(path, transparent_is_zero=True):
            if conventions.void is None and _is_smoothed_binary(labels):
                notes.add("masks with smoothed edges are cut at half of their brightness")
                labels = np.where(labels > labels.max() // 2, 255, 0)
            void = _holding(labels, conventions.void or _usual_void(path, labels, notes))
            if conventions.background is not None:
                background = _holding(labels, conventions.background)
                labels = np.where(labels == 0, labels.max() + 1, labels) * ~background
            yield np.where(void, -1, labels)


def _holding(labels: np.ndarray, value: Sequence[int] | None) -> np.ndarray:
    """Where the mask has that value or colour. A grey level may be stored as a colour."""
    if value is None:
        return np.zeros(labels.shape, bool)
    if len(value) == 3:
        return np.asarray(labels == np.dot(value, (65536, 256, 1)))
    if value[0] == 255 and (pale := _holding(labels, _VOC_VOID_COLOUR)).any():
        return pale  # which is how 255 looks once a VOC mask is saved as RGB
    is_grey_in_colour = labels.max() > 65535 and not (labels % _GREY).any()
    return np.asarray(labels == value[0] * (_GREY if is_grey_in_colour else 1))


def _usual_void(path: Path, labels: np.ndarray, notes: set[str]) -> Sequence[int] | None:
    """PASCAL VOC's, if the mask has its colour. Any other lone 255 is pointed out."""
    if _holding(labels, _VOC_VOID_COLOUR).any():
        notes.add("PASCAL VOC's pale colour is read as void")
        return _VOC_VOID_COLOUR
    if labels.max() not in _WHITES or _only_value(labels) or _holding(labels, [254]).any():
        return None
    with suppress(OSError), Image.open(path) as image:
        if (image.getpalette() or [])[3 * 255 :] == _VOC_VOID_COLOUR:
            notes.add("255 is read as void, since the masks have PASCAL VOC's palette")
            return [255]
    if _holding(labels, [white := 65535 if labels.max() == 65535 else 255]).any():
        notes.add(f"{white} is read as an object (--void {white} if it is not to be scored)")
    return None


def _is_smoothed_binary(labels: np.ndarray) -> bool:
    """Whether it is black and white, with many greys that each lie only along the edges."""
    if labels.max() not in (255, 255 * _GREY) or labels.min() != 0:
        return False
    grey, middle = (labels > 0) & (labels < labels.max()), labels[1:-1, 1:-1]
    neighbours = labels[:-2, 1:-1], labels[2:, 1:-1], labels[1:-1, :-2], labels[1:-1, 2:]
    flat = grey[1:-1, 1:-1] & np.all([middle == each for each in neighbours], 0)
    return bool(flat.sum() < grey.sum() / 100 and len(np.unique(labels[grey])) >= _MIN_GREY_LEVELS)


def _only_value(labels: np.ndarray) -> int | None:
    """A binary mask's value above 0, or 0 if it is empty. None if it has several."""
    highest = max(int(labels.max()), 0)
    return None if ((labels > 0) & (labels < highest)).any() else highest


def _from_binary(labels: np.ndarray, conventions: Conventions, notes: set[str]) -> np.ndarray:
    from scipy.ndimage import label

    pieces, count = label(labels > 0, np.ones((3, 3)))
    choice = conventions.binary_masks or ("split" if conventions.for_objects else "whole")
    if count > 1 and conventions.binary_masks is None:
        notes.add(
            "each connected area of a binary mask is an object (--binary-masks whole for one)"
            if choice == "split"
            else "a binary mask is one object (--binary-masks split for each connected area)"
        )
    return np.where(labels > 0, pieces, labels) if choice == "split" else labels


def _join_objects(paths: Sequence[Path], conventions: Conventions, truth: GroundTruth) -> bool:
    """Put one map of them all in `truth`, if each mask is that of one object."""
    objects: dict[int, np.ndarray] = {}
    joined, is_chosen = None, conventions.mask_files == "objects"
    if len(paths) == 1 and paths[0].suffix.lower() != ".npy" and not is_chosen:
        return False
    for labels in _maps(paths, conventions, truth.notes):
        joined = np.zeros_like(labels) if joined is None else joined
        if labels.shape != joined.shape or not (is_chosen or _only_value(labels) is not None):
            return False
        joined[labels < 0] = -1
        objects[len(objects) + 1] = np.flatnonzero(labels > 0)
    if joined is None:
        return False
    hidden = paint_objects(joined, objects)
    are_disjoint = (joined > 0).sum() >= _MIN_DISJOINT_SHARE * sum(map(len, objects.values()))
    if not is_chosen:
        if len(objects) < 2 or not are_disjoint:
            return False
        truth.notes.add(
            "an image's several binary masks are read as one object each "
            "(--mask-files annotators if they are rival segmentations)"
        )
    truth.maps, truth.skipped = [joined], Counter({HIDDEN: hidden})
    return True
