"""Mask files as annotation tools write them, to label maps with one value for each object."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

from ..io.label_maps import read_label_maps
from ..kernels.regions import connected_pieces
from .annotations import HIDDEN, Conventions, GroundTruth, paint_objects

GREY = 0x010101  # a grey level times this is the label of that colour
_WHITES = (255, 65535, 255 * GREY)
_VOC_VOID_COLOUR = [224, 224, 192]
_MIN_DISJOINT_SHARE = 0.75  # objects' masks hardly overlap, and annotators' mostly do
_MIN_GROUND_SHARE = 0.75
_MIN_PIECE_SHARE = 0.1  # of its value's largest piece
_MIN_GREY_LEVELS = 4  # in a binary mask with smoothed edges


def read_masks(
    paths: Sequence[Path],
    conventions: Conventions,
    all_are_binary: Callable[[], bool],
    given: np.ndarray | None = None,
) -> GroundTruth:
    """One image's masks.

    Args:
        all_are_binary: whether the whole data set is. If not, a mask of zeros and ones is more
            likely to show a single object in several pieces.
        given: the values of the only file, if they have been read, as those of one frame are.
    """
    truth = GroundTruth([])
    may_join = given is None and conventions.mask_files != "annotators"
    if may_join and _join_objects(paths, conventions, truth):
        return truth
    maps = _maps(paths, conventions, truth.notes)
    for labels in maps if given is None else [_read_as(paths[0], given, conventions, truth.notes)]:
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


def read_class_values(
    path: Path, conventions: Conventions, given: np.ndarray | None = None
) -> GroundTruth:
    """Read a label image whose values are classes. Its map has -1 for an unmarked pixel.

    Args:
        given: its values, if they have been read, as those of one frame are.
    """
    labels = read_label_maps(path, transparent_is_zero=True)[0] if given is None else given
    notes = set[str]()
    void = conventions.void or _usual_void(path, labels, notes, "a class")
    is_unmarked = _holding(labels, void) | _holding(labels, conventions.background or [0])
    if conventions.background is None and not (is_unmarked | (labels < 0)).any():
        notes.add(
            "some label images have no unmarked pixel (--background VALUE if one is unmarked)"
        )
    return GroundTruth([np.where(is_unmarked, -1, labels).clip(-1).astype(np.int32)], notes=notes)


def is_binary(labels: np.ndarray) -> bool:
    """Whether a map has at most one value above 0."""
    return _only_value(labels) is not None


def count_pieces(labels: np.ndarray) -> tuple[int, int]:
    """Count a map's values above 0, and their connected pieces, of which crumbs do not count."""
    pieces, values = split_pieces(labels)
    areas = np.bincount(pieces.clip(0).ravel(), minlength=len(values) + 1)[1:]
    distinct, owners = np.unique(values, return_inverse=True)
    largest = np.zeros(len(distinct))
    np.maximum.at(largest, owners, areas)
    return len(distinct), int((areas >= _MIN_PIECE_SHARE * largest[owners]).sum())


def split_pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the connected pieces of all values above 0 from 1, and list each piece's value."""
    ranks = np.where(
        labels > 0, np.unique(labels, return_inverse=True)[1].reshape(labels.shape), -1
    )
    pieces, first = connected_pieces(ranks.astype(np.int32)[None])
    return np.where(labels > 0, pieces + 1, labels), labels.ravel()[first]


def _maps(paths: Sequence[Path], conventions: Conventions, notes: set[str]) -> Iterator[np.ndarray]:
    """Read the files one at a time."""
    for path in paths:
        for labels in read_label_maps(path, transparent_is_zero=True):
            yield _read_as(path, labels, conventions, notes)


def _read_as(
    path: Path, labels: np.ndarray, conventions: Conventions, notes: set[str]
) -> np.ndarray:
    """Return a file's map with -1 for void and 0 for the background."""
    if conventions.void is None and _is_smoothed_binary(labels):
        notes.add("masks with smoothed edges are cut at half of their brightness")
        labels = np.where(labels > labels.max() // 2, 255, 0)
    is_open = conventions.background is None and conventions.void is None
    if is_open and conventions.for_objects and _has_white_ground(path, labels):
        notes.add("white is read as the background of the masks (--background 0 if it is not)")
        return np.where(labels == 0, labels.max(), labels) * (labels != labels.max())
    void = _holding(labels, conventions.void or _usual_void(path, labels, notes))
    if conventions.background is not None:
        background = _holding(labels, conventions.background)
        labels = np.where(labels == 0, labels.max() + 1, labels) * ~background
    return np.where(void, -1, labels)


def _has_white_ground(path: Path, labels: np.ndarray) -> bool:
    """Whether white fills most of the image and of its frame, in one piece, around the objects."""
    from scipy.ndimage import label

    if labels.max() not in (1, *_WHITES) or path.suffix.lower() == ".npy":
        return False
    white = labels == labels.max()
    frame = np.concatenate([white[0], white[-1], white[:, 0], white[:, -1]])
    is_void = (labels == 0).any() and not is_binary(labels)  # around a labelled part
    if is_void or white.mean() < 0.5 or frame.mean() < _MIN_GROUND_SHARE:
        return False
    return bool(np.bincount(label(white)[0][white]).max() > _MIN_GROUND_SHARE * white.sum())


def _holding(labels: np.ndarray, value: Sequence[int] | None) -> np.ndarray:
    """Find the pixels that have a value or a colour. A grey level may be stored as a colour."""
    if value is None:
        return np.zeros(labels.shape, bool)
    if len(value) == 3:
        return np.asarray(labels == np.dot(value, (65536, 256, 1)))
    if value[0] == 255 and (pale := _holding(labels, _VOC_VOID_COLOUR)).any():
        return pale  # which is how 255 looks once a VOC mask is saved as RGB
    is_grey_in_colour = labels.max() > 65535 and not (labels % GREY).any()
    return np.asarray(labels == value[0] * (GREY if is_grey_in_colour else 1))


def _usual_void(
    path: Path, labels: np.ndarray, notes: set[str], role: str = "an object"
) -> Sequence[int] | None:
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
        notes.add(f"{white} is read as {role} (--void {white} if it is not labelled)")
    return None


def _is_smoothed_binary(labels: np.ndarray) -> bool:
    """Whether it is black and white, with many greys that each lie only along the edges."""
    if labels.max() not in (255, 255 * GREY) or labels.min() != 0:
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
