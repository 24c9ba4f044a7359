"""What all the data sets share, and the plain folder of images and masks."""

import glob
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.datasets import VisionDataset

from ..engine.threads import lazy
from ..images.checked import CheckedImage, load_image
from ..images.overlays import to_pixels
from ..io.annotation_files import annotation_notes, read_annotation
from ..io.decoding import read_raster
from ..io.label_maps import LABEL_SUFFIXES, read_label_maps
from ..io.names import is_image_name, relative_names
from ..io.raster import usual_roles
from ..presets import Options
from .annotations import Conventions, GroundTruth
from .class_files import classes_of_objects
from .mask_files import are_binary, read_masks

Root = str | os.PathLike[str]
Transform = Callable[..., Any] | None


class SegmentationDataset(VisionDataset):
    """Pairs of a PIL image and an `(A, H, W)` int64 `Mask`: a map an annotator, -1 for void.

    Args:
        root: the folder.
        transforms: `transform`, `target_transform` or `transforms`, as in torchvision.

    Attributes:
        names: what each image is called in reports and in folders of labels.
        images: the path of each image.
    """

    _expected = ""
    _black_is_void = False
    _lists_unlabelled_images = False  # whether an image without objects may just not be done yet
    _names_images_apart = False  # whether the user may have to say where its images are
    _conventions = Conventions()
    _skipped: Mapping[str, int] = MappingProxyType({})  # objects that belong to no image

    def __init__(self, root: Root, **transforms: Transform) -> None:
        super().__init__(os.fspath(root), **transforms)
        self.names: list[str] = []
        self.images: list[Path] = []
        self._truths: list[list[Path]] = []
        folder = Path(root).expanduser()
        if not folder.is_dir():
            raise FileNotFoundError(f"{folder} is not a folder. {self._expected}")
        for name, image, truths in self._find(folder):
            if not truths or not all(path.is_file() for path in truths):
                raise FileNotFoundError(f"{image} has no ground truth. {self._expected}")
            self.names.append(name)
            self.images.append(image)
            self._truths.append(truths)
        if not self.names:
            raise FileNotFoundError(f"found no images in {folder}. {self._expected}")
        self.names = _kept_apart(self.names, self.images)

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        """Each image's name, its path and the paths of its ground truth."""
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        raster = read_raster(self.images[index])
        pixels, count = raster.pixels, raster.pixels.shape[2]
        if (
            pixels.dtype != np.uint8
            or (raster.colours, raster.alpha) != usual_roles(count)
            or count > 4
        ):
            pixels = to_pixels(load_image(self.images[index]))[..., : 1 if count == 1 else 3]
        image = Image.fromarray(pixels[..., 0] if count == 1 else pixels)
        sample = image, tv_tensors.Mask(self.ground_truths(index))
        return sample if self.transforms is None else self.transforms(*sample)

    def ground_truths(self, index: int) -> torch.Tensor:
        """The target alone, untransformed.

        Args:
            index: of the image.

        Returns:
            `(A, H, W)` int64: a map an annotator, with -1 for void.
        """
        maps = self._read_ground_truth(index).maps
        if len({labels.shape for labels in maps}) != 1:
            raise ValueError(f"the masks of {self.images[index]} differ in size")
        return torch.from_numpy(np.stack(maps))

    def _read_image(self, index: int, options: Options) -> CheckedImage:
        return load_image(self.images[index], None, options)

    def _read_with_classes(self, index: int) -> GroundTruth:
        return self._read_ground_truth(index)

    def _read_ground_truth(self, index: int) -> GroundTruth:
        files = (read_label_maps(x, black_is_void=self._black_is_void) for x in self._truths[index])
        return GroundTruth([labels for maps in files for labels in maps])


def _kept_apart(names: list[str], images: list[Path]) -> list[str]:
    """A name that several images share gets its suffix, as in a run; failing that, its folder."""
    counts = Counter(names)
    names = [x + image.suffix * (counts[x] > 1) for x, image in zip(names, images, strict=True)]
    counts, paths = Counter(names), relative_names([image.absolute() for image in images])
    return [x if counts[x] == 1 else path.as_posix() for x, path in zip(names, paths, strict=True)]


def has_a_folder_for_each_image(root: Path) -> bool:
    """As in the 2018 Data Science Bowl. A folder of splits, each with many images, is not so."""
    folders = [] if (root / "masks").is_dir() else list(root.glob("*/images"))
    return bool(folders) and all(any(x.glob(f"{glob.escape(x.parent.name)}.*")) for x in folders)


class LabelledFolder(SegmentationDataset):
    """`images/a/b.jpg` with `masks/a/b.png`, or with several masks in `masks/a/b/`.

    Several binary masks that hardly overlap show one object each. Any others are each an
    annotator's. The 2018 Data Science Bowl's `NAME/images/` and `NAME/masks/` are read too.

    An item is a PIL image and an `(A, H, W)` int64 `Mask`: a map an annotator, -1 for void.

    Args:
        root: the folder that holds `images` and `masks`.
        transforms: `transform`, `target_transform` or `transforms`, as in torchvision.
    """

    _expected = (
        "Expected images/NAME.jpg with masks/NAME.png (or .npy), "
        "or with a mask for each annotator or each object in masks/NAME/."
    )

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        if has_a_folder_for_each_image(root):
            for image in sorted(filter(is_image_name, root.glob("*/images/*"))):
                masks = sorted(image.parents[1].glob("masks/[!.]*"))
                yield image.stem, image, [x for x in masks if x.suffix.lower() in LABEL_SUFFIXES]
            return
        alone, grouped = defaultdict(list), defaultdict(list)
        for path in sorted((root / "masks").rglob("[!.]*")):
            if path.suffix.lower() in LABEL_SUFFIXES:
                alone[path.with_suffix("")].append(path)
                grouped[path.parent].append(path)
        for image in sorted(filter(is_image_name, (root / "images").rglob("*"))):
            name = image.relative_to(root / "images").with_suffix("")
            stem = root / "masks" / name
            own = stem.with_name(image.name)  # for one of several images with that stem
            yield name.as_posix(), image, alone[own] or grouped[own] or alone[stem] or grouped[stem]

    def _read_ground_truth(self, index: int) -> GroundTruth:
        if self._viewer_notes(index):  # nothing about such a mask is ambiguous
            annotation = read_annotation(self._truths[index][0])
            return GroundTruth([annotation.labels()], classes=annotation.classes)
        return read_masks(self._truths[index], self._conventions, lambda: self._is_binary)

    def _read_with_classes(self, index: int) -> GroundTruth:
        truth, root = self._read_ground_truth(index), Path(self.root).expanduser()
        truth.classes = truth.classes or classes_of_objects(root, self.names[index], truth.maps[0])
        return truth

    def _read_image(self, index: int, options: Options) -> CheckedImage:
        """The viewer stores a window as it was shown, with its bands and its range applied."""
        if self._viewer_notes(index).get("as_shown"):
            options = replace(options, value_range="full", bands=None, transparency="mask")
        return super()._read_image(index, options)

    def _viewer_notes(self, index: int) -> dict[str, Any]:
        return annotation_notes(self._truths[index][0]) or {}

    @lazy
    def _is_binary(self) -> bool:
        return all(are_binary(paths, self._conventions) for paths in self._truths)
