"""A user's labelled images, checked; and the augmented views that the finder learns from."""

import hashlib
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...engine.transfers import download
from ...images.checked import CheckedImage
from ...images.label_maps import labels_of_instances
from ...intensity.ranges import Box
from ...io.label_maps import read_label_maps
from ...kernels.regions import connected_pieces

DEFAULT_CLASS = "object"

# Each view's zoom, and whether it is mirrored. Each gives other cells and other trees.
VIEWS = ((1.0, False), (0.7, True), (1.4, True))

_CONTEXT = 64  # pixels that are kept around the labelled part, as around a tile
_MAX_AUGMENTED_PIXELS = 6_000_000  # more labelled pixels than this are variety enough


class Example(NamedTuple):
    """One image with K objects.

    Attributes:
        labels: `(H, W)` int32 on the host: -1 is unlabelled, 0 the background, and then 1 to K.
        classes: each object's name.
    """

    image: CheckedImage
    labels: np.ndarray
    classes: list[str]


class AugmentedView(NamedTuple):
    """An example at some zoom. Only its `labels` are on the host."""

    example: int
    zoom: float
    is_mirrored: bool
    rgb: Tensor
    mask: Tensor | None
    labels: Tensor


def read_masks(masks: Sequence[Any]) -> list[Any]:
    """Read those masks that are given as files, and leave the others as they are."""
    return [read_label_maps(Path(x))[0] if isinstance(x, str | os.PathLike) else x for x in masks]


def checked_examples(
    images: Sequence[CheckedImage],
    masks: Sequence[Any],
    classes: Sequence[Mapping[int, str] | None],
    split_binary: bool = True,
) -> list[Example]:
    """Check images and masks, and keep the examples that have any labelled pixel.

    Args:
        split_binary: whether, if all masks are binary, each connected area is an object.

    Raises:
        ValueError: if a mask does not fit its image, or they hold no object or no background.
    """
    maps = [_checked_mask(*each) for each in zip(range(len(images)), images, masks, strict=True)]
    are_binary = split_binary and all(len(np.unique(each[each > 0])) <= 1 for each in maps)
    examples = []
    for place, (image, values, names) in enumerate(zip(images, maps, classes, strict=True)):
        if (values >= 0).any():
            labels, originals = _numbered(values, are_binary)
            examples.append(Example(image, labels, _names(place, originals, names)))
    if not any(each.classes for each in examples):
        raise ValueError("the masks hold no object; give each example a value above 0")
    if not any((each.labels == 0).any() for each in examples):
        raise ValueError(
            "the masks hold no background, so nothing shows what is not an object; "
            "label some area completely, with 0 between its objects"
        )
    return examples


def _checked_mask(place: int, image: CheckedImage, mask: Any) -> np.ndarray:
    (values,) = download(labels_of_instances(f"mask {place}", mask, image.size))
    return values if image.mask is None else np.where(download(image.mask)[0], values, -1)


def _numbered(values: np.ndarray, is_binary: bool) -> tuple[np.ndarray, list[int]]:
    """Objects from 1 without gaps, and their values. A binary mask's are its connected areas."""
    if is_binary:
        pieces, first = connected_pieces(np.where(values > 0, 0, -1).astype(np.int32)[None])
        numbers, originals = pieces + 1, values.ravel()[first]
    else:
        originals = np.unique(values[values > 0])
        numbers = np.searchsorted(originals, values) + 1
    return np.where(values > 0, numbers, values.clip(-1)).astype(np.int32), originals.tolist()


def _names(place: int, values: list[int], names: Mapping[int, str] | None) -> list[str]:
    if names is None:
        return [DEFAULT_CLASS] * len(values)
    if not isinstance(names, Mapping):
        raise TypeError("classes must give each image a dict from a mask's values to class names")
    names = {int(value): name for value, name in names.items()}
    if missing := [value for value in values if value not in names]:
        raise ValueError(f"classes has no name for the object {missing[0]} of mask {place}")
    return [str(names[value]) for value in values]


def digest_of(examples: Sequence[Example]) -> str:
    """Hash examples on the host, which tells whether a stored finder was fitted on them."""
    digest = hashlib.sha256()
    for image, labels, classes in examples:
        digest.update(repr((labels.shape, classes)).encode())
        digest.update(image.values.contiguous().numpy().data)
        digest.update(labels.tobytes())
    return digest.hexdigest()


def labelled_part(example: Example) -> Example:
    """Cropped to the labelled pixels and their context."""
    image, labels, _ = example
    spans = (np.flatnonzero((labels >= 0).any(axis)) for axis in (1, 0))
    rows, columns = (slice(max(x[0] - _CONTEXT, 0), x[-1] + 1 + _CONTEXT) for x in spans)
    box: Box = rows, columns
    mask = None if image.mask is None else image.mask[box]
    cropped = replace(image, values=image.values[:, *box], mask=mask, kept=None)
    return example._replace(image=cropped, labels=labels[box])


def views_of(examples: Sequence[Example]) -> list[AugmentedView]:
    from kornia.geometry.transform import hflip, resize

    is_enough = sum(math.prod(each.image.size) for each in examples) > _MAX_AUGMENTED_PIXELS

    def transformed(planes: Tensor, zoom: float, is_mirrored: bool, is_smooth: bool) -> Tensor:
        height, width = (max(round(side * zoom), 1) for side in planes.shape[-2:])
        can_blur = is_smooth and min(planes.shape[-2:]) > 2
        method = "bilinear" if is_smooth else "nearest-exact"
        if zoom != 1:
            planes = resize(planes.float(), (height, width), method, antialias=can_blur)
        return hflip(planes) if is_mirrored else planes

    views = []
    for number, (image, labels, _) in enumerate(examples):
        for view in VIEWS[:1] if is_enough else VIEWS:
            rgb = transformed(image.rgb.detach().float(), *view, True).clamp(0, 1)
            mask = None if image.mask is None else transformed(image.mask, *view, False) > 0
            own = transformed(torch.from_numpy(labels), *view, False).int()
            views.append(AugmentedView(number, *view, rgb, mask, own))
    return views
