"""The Berkeley and MSRC benchmarks."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from ..io.names import is_image_name
from .annotations import GroundTruth
from .folder import Root, SegmentationDataset, Transform

_BERKELEY = "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision"

# The 21 classes of MSRC, and their colours. As is usual, its few horses and mountains are void.
_MSRC_COLOURS = {
    "building": (128, 0, 0), "grass": (0, 128, 0), "tree": (128, 128, 0), "cow": (0, 0, 128),
    "sheep": (0, 128, 128), "sky": (128, 128, 128), "aeroplane": (192, 0, 0),
    "water": (64, 128, 0), "face": (192, 128, 0), "car": (64, 0, 128), "bicycle": (192, 0, 128),
    "flower": (64, 128, 128), "sign": (192, 128, 128), "bird": (0, 64, 0), "book": (128, 64, 0),
    "chair": (0, 192, 0), "road": (128, 64, 128), "cat": (0, 192, 128), "dog": (128, 192, 128),
    "body": (64, 64, 0), "boat": (192, 64, 0),
}  # fmt: skip


def _locate(root: Path, marker: str, *inside: str) -> Path:
    """The archive's top folder, whether `root` is that folder or one that it was unpacked in."""
    return next((root / part for part in inside if (root / part / marker).is_dir()), root)


def _images(folder: Path) -> list[Path]:
    return sorted(filter(is_image_name, folder.glob("*")))


def _splits(split: str, known: tuple[str, ...]) -> list[str]:
    chosen = list(known) if split == "all" else split.split("+")
    if not set(chosen) <= set(known):
        raise ValueError(
            f"unknown split {split!r}; use {', '.join(known)}, several joined by '+', or all"
        )
    return chosen


class _Berkeley(SegmentationDataset):
    _splits: list[str]

    def _split_images(self, top: Path) -> Iterable[tuple[str, Path]]:
        for split in self._splits:
            images = _images(top / "images" / split)
            if not images:
                raise FileNotFoundError(f"found no {split} images in {top}. {self._expected}")
            yield from ((split, image) for image in images)


class BSDS500(_Berkeley):
    """The Berkeley set of Arbelaez, Maire, Fowlkes and Malik 2011. Items are as `LabelledFolder`'s.

    Args:
        root: the unpacked archive.
        split: "train", "val", "test", several joined by "+", or "all".
        transforms: `transform`, `target_transform` or `transforms`, as in torchvision.
    """

    _expected = (
        "Expected BSDS500/data/images/SPLIT/*.jpg and BSDS500/data/groundTruth/SPLIT/*.mat, "
        f"from {_BERKELEY}/grouping/resources.html"
    )

    def __init__(self, root: Root, split: str = "val", **transforms: Transform) -> None:
        self._splits = _splits(split, ("train", "val", "test"))
        super().__init__(root, **transforms)

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        top = _locate(root, "groundTruth", "data", "BSDS500/data", "BSR/BSDS500/data")
        for split, image in self._split_images(top):
            yield image.stem, image, [top / "groundTruth" / split / f"{image.stem}.mat"]


class BSD300(_Berkeley):
    """The Berkeley set of Martin, Fowlkes, Tal and Malik 2001. Items are as `LabelledFolder`'s.

    Args:
        root: the unpacked archives of images and of human segmentations.
        split: "train", "test" or "all".
        transforms: `transform`, `target_transform` or `transforms`, as in torchvision.
    """

    _expected = (
        "Expected BSDS300/images/SPLIT/*.jpg and BSDS300/human/color/ANNOTATOR/*.seg, "
        f"from {_BERKELEY}/bsds/"
    )

    def __init__(self, root: Root, split: str = "all", **transforms: Transform) -> None:
        self._splits = _splits(split, ("train", "test"))
        super().__init__(root, **transforms)

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        top = _locate(root, "human", "BSDS300")
        for _, image in self._split_images(top):
            yield image.stem, image, sorted(top.glob(f"human/color/*/{image.stem}.seg"))


class MSRC(SegmentationDataset):
    """Version 2 of Shotton, Winn, Rother and Criminisi's 2006 set. Items are as `LabelledFolder`'s.

    Args:
        root: the unpacked archive.
        masks: "clean", the maps that the AF-graph paper scores against; "colour", the
            original class masks with black as void; or "classes", those as numbers from 0 to 20.
            By default the clean ones, if present.
        transforms: `transform`, `target_transform` or `transforms`, as in torchvision.

    Attributes:
        classes: the names of the 21 classes, in the order of their numbers.
    """

    classes = tuple(_MSRC_COLOURS)

    _expected = (
        "Expected Images/NAME.bmp with GroundTruth/NAME_GT.bmp (or GT/), from "
        "https://www.microsoft.com/en-us/research/project/image-understanding/, or with "
        "clear_groundTruth/NAME_GT.mat, from the AF-graph authors' release."
    )

    def __init__(self, root: Root, masks: str | None = None, **transforms: Transform) -> None:
        if masks not in (None, "clean", "colour", "classes"):
            raise ValueError(f"unknown masks {masks!r}; use 'clean', 'colour' or 'classes'")
        self._masks = masks
        super().__init__(root, **transforms)

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        top = _locate(root, "", "MSRC_ObjCategImageDatabase_v2")
        clean, colour = top / "clear_groundTruth", _locate(top, "", "GroundTruth", "GT")
        self._black_is_void = self._masks != "clean" if self._masks else not clean.is_dir()
        for image in _images(_locate(top, "", "Images", "images")):
            name = image.stem
            truth = colour / f"{name}_GT.bmp" if self._black_is_void else clean / f"{name}_GT.mat"
            yield name, image, [truth]

    def _read_ground_truth(self, index: int) -> GroundTruth:
        if self._masks != "classes":
            return super()._read_ground_truth(index)
        with Image.open(self._truths[index][0]) as file:
            colours = np.asarray(file.convert("RGB"))
        numbers = np.full(colours.shape[:2], -1, np.int64)
        for number, colour in enumerate(_MSRC_COLOURS.values()):
            numbers[(colours == colour).all(2)] = number
        return GroundTruth([numbers])
