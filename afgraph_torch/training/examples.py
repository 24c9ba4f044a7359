"""Labelled images at the working size, read when needed and kept while there is room."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..datasets.annotations import Conventions
from ..datasets.folder import SegmentationDataset
from ..images.working import find_crop, working_copies
from ..presets import Options

_KEPT_BYTES = 1_000_000_000


class TrainingImage(NamedTuple):
    """`(3, H, W)` in [0, 1], and `(A, H, W)` labels with -1 for void."""

    rgb: Tensor
    truths: Tensor


class Examples:
    """A data set, as the fit reads it. Memory does not grow with it beyond a gigabyte."""

    def __init__(self, dataset: SegmentationDataset, options: Options) -> None:
        self._dataset, self._options = dataset, options
        self._kept: dict[int, TrainingImage] = {}
        self._room = _KEPT_BYTES

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: int) -> TrainingImage:
        example = self._kept.get(index)
        if example is None:
            example = self._read(index)
            self._room -= sum(each.nbytes for each in example)
            if self._room >= 0:
                self._kept[index] = example
        return example

    def digest(self) -> str:
        """Hash the files' names and sizes, which tells a stopped fit whether it may go on."""
        files = zip(self._dataset.names, self._dataset.images, self._dataset._truths, strict=True)
        facts: list[object] = [
            (name, [x.stat().st_size for x in (image, *truths)]) for name, image, truths in files
        ]
        conventions = replace(self._dataset._conventions, for_objects=False)
        facts += [conventions] if conventions != Conventions() else []
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    def _read(self, index: int) -> TrainingImage:
        path, truths = self._dataset.images[index], self._dataset.ground_truths(index)
        image = self._dataset._read_image(index, self._options)
        if truths.shape[1:] != image.size:
            raise ValueError(f"{path} is {image.size} but its mask is {tuple(truths.shape[1:])}")
        crop = find_crop(image, self._options.working_pixels)
        (rgb,) = working_copies([image.rgb], [crop])
        if truths.max() >= 2**15:  # such as colours
            objects = truths[truths > 0].unique()
            truths = (torch.searchsorted(objects, truths) + 1).where(
                truths > 0, truths.clamp(min=-1)
            )
        truths = truths if image.mask is None else truths.where(image.mask, -1)
        truths = truths[:, *crop.box]
        if rgb.shape[1:] != truths.shape[1:]:
            truths = interpolate(truths[None].float(), rgb.shape[1:], mode="nearest-exact")[0]
        return TrainingImage(rgb, truths.to(torch.int16 if truths.max() < 2**15 else torch.int32))
