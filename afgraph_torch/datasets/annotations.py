"""How annotations are to be read where they are ambiguous, and what came of reading them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

Shape = tuple[int, int]

HIDDEN = "no visible pixel"  # a reason to skip an object


@dataclass(frozen=True)
class Conventions:
    """The user's answers. None leaves a question to the files, and the result says what they chose.

    Attributes:
        void: the value in mask files that is not scored: one number, or red, green and blue.
        background: likewise, the value that stands for 0.
        binary_masks: "split" makes an object of each connected area; "whole" makes one of all.
        mask_files: whether an image's several masks are its "objects" or its "annotators".
        mask_values: whether a mask's values are "objects", or "classes" of several objects each.
        crowds: whether COCO's `iscrowd` annotations are "objects" or "void".
        coordinates: whether COCO's are those of the "upright" image, or as it is "stored".
        for_objects: whether single objects matter, and not only which pixels lie together.
        for_examples: whether they are a finder's examples, which may lie on any frame of a stack.
        axes: those of the images' arrays, as `read_raster` takes them.
    """

    void: Sequence[int] | None = None
    background: Sequence[int] | None = None
    binary_masks: str | None = None
    mask_files: str | None = None
    mask_values: str | None = None
    crowds: str | None = None
    coordinates: str | None = None
    for_objects: bool = False
    for_examples: bool = False
    axes: str | None = None


@dataclass
class GroundTruth:
    """One image's annotations.

    Attributes:
        maps: `(H, W)` int64 for each annotator, with -1 for void.
        skipped: how many objects are not in the maps, by the reason.
        notes: the choices that were made for the user.
        classes: the name of each object's class, by its value in the first map; if there are any.
    """

    maps: list[np.ndarray]
    skipped: Counter[str] = field(default_factory=Counter)
    notes: set[str] = field(default_factory=set)
    classes: dict[int, str] = field(default_factory=dict)


def paint_objects(labels: np.ndarray, objects: dict[int, np.ndarray]) -> int:
    """Draw objects on `labels`, the smaller on top. Returns how many have no visible pixel.

    Args:
        objects: for each label, the flat positions of its pixels.
    """
    flat = labels.reshape(-1)
    for label in sorted(objects, key=lambda label: -len(objects[label])):
        flat[objects[label]] = label
    return sum(not (flat[pixels] == label).any() for label, pixels in objects.items())
