"""What all the data sets share, and the plain folder of images and masks."""

import glob
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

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
from ..io.mask_names import AffixedMasks, is_by_product
from ..io.names import is_image_name, relative_names
from ..io.raster import usual_roles
from ..presets import Options
from .annotations import Conventions, GroundTruth
from .class_files import class_map_of, name_classes
from .mask_files import count_pieces, is_binary, read_masks, split_pieces

if TYPE_CHECKING:
    from ..images.frames import Frames

_FEW_CLASSES = 4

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
    _may_lack_objects = False  # whether it is of use with background alone
    _names_images_apart = False  # whether the user may have to say where its images are
    _conventions = Conventions()
    _remarks: Sequence[str] = ()  # what was assumed of the whole
    _category_ids: Mapping[str, int] = MappingProxyType({})  # by the name of the class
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

    def _files(self) -> Iterator[Path]:
        """List every file and folder that it reads, apart from the images."""
        return (path for paths in self._truths for path in paths)

    def _read_image(self, index: int, options: Options) -> CheckedImage:
        path, axes = self.images[index], self._conventions.axes
        if axes is None:
            return load_image(path, None, options)
        return load_image(read_raster(path, bands=options.highest_band, axes=axes), None, options)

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


def masks_beside_images(root: Path) -> list[tuple[Path, list[Path]]]:
    """Pair a folder's images with the masks that are named after them. Empty if none has one."""
    affixed = AffixedMasks(LABEL_SUFFIXES)
    images = sorted(x for x in root.glob("*") if is_image_name(x) and not is_by_product(x))
    pairs = [(image, affixed.find(root, image)) for image in images]
    masks = {mask for _, own in pairs for mask in own}
    return [pair for pair in pairs if pair[0] not in masks] if masks else []


def has_a_folder_for_each_image(root: Path) -> bool:
    """Recognise the layout of the 2018 Data Science Bowl.

    A folder of splits, each with many images, is not so.
    """
    folders = [] if (root / "masks").is_dir() else list(root.glob("*/images"))
    return bool(folders) and all(any(x.glob(f"{glob.escape(x.parent.name)}.*")) for x in folders)


class LabelledFolder(SegmentationDataset):
    """`images/a/b.jpg` with `masks/a/b.png`, or with several masks in `masks/a/b/`.

    Several binary masks that hardly overlap show one object each. Any others are each an
    annotator's. A mask's name may have a suffix, as `b_mask.png`, and it may then lie beside its
    image, as for Cellpose. The 2018 Data Science Bowl's `NAME/images/` and `NAME/masks/` are read
    too.

    An item is a PIL image and an `(A, H, W)` int64 `Mask`: a map an annotator, -1 for void.

    Args:
        root: the folder that holds `images` and `masks`.
        transforms: `transform`, `target_transform` or `transforms`, as in torchvision.
    """

    _expected = (
        "Expected images/NAME.jpg with masks/NAME.png (or .npy), "
        "or with a mask for each annotator or each object in masks/NAME/, "
        "or NAME.tif with NAME_masks.tif beside it."
    )
    _frames: Sequence[int | None] = ()  # of each item, once stacks are taken apart

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        if has_a_folder_for_each_image(root):
            for image in sorted(filter(is_image_name, root.glob("*/images/*"))):
                masks = sorted(image.parents[1].glob("masks/[!.]*"))
                yield image.stem, image, [x for x in masks if x.suffix.lower() in LABEL_SUFFIXES]
            return
        if not (root / "masks").is_dir() and (pairs := masks_beside_images(root)):
            if lone := [image for image, masks in pairs if not masks]:
                self._remarks = [
                    f"images with no mask are not used: {len(lone)}, such as {lone[0]}"
                ]
            for image, masks in (pair for pair in pairs if pair[1]):
                yield image.relative_to(root).with_suffix("").as_posix(), image, masks[:1]
            return
        alone, grouped = defaultdict(list), defaultdict(list)
        for path in sorted((root / "masks").rglob("[!.]*")):
            if path.suffix.lower() in LABEL_SUFFIXES:
                alone[path.with_suffix("")].append(path)
                grouped[path.parent].append(path)
        images = sorted(filter(is_image_name, (root / "images").rglob("*")))
        stems, affixed = {image.with_suffix("") for image in images}, AffixedMasks(LABEL_SUFFIXES)
        for image in images:
            name = image.relative_to(root / "images").with_suffix("")
            stem = root / "masks" / name
            # One of several images with a stem has its whole name, unless that is another's stem.
            keys = [stem] if image in stems else [stem.with_name(image.name), stem]
            found = (own[key] for key in keys for own in (alone, grouped))
            masks = next((x for x in found if x), []) or affixed.find(stem.parent, image)[:1]
            yield name.as_posix(), image, masks

    def _take_stacks_apart(self) -> None:
        """Make an item of each frame that has a mark, where a mask has a map for each frame."""
        from ..io.frame_maps import FrameMaps
        from ..io.stacks import Stack

        items: list[tuple[int, int | None]] = []
        for index, (image, (path, *others)) in enumerate(
            zip(self.images, self._truths, strict=True)
        ):
            count = 1
            if not (others or self._viewer_notes(index)):
                with suppress(ValueError):  # it fails by name when it is read
                    count = Stack(str(image), axes=self._conventions.axes).header.count
            if count > 1 and (maps := FrameMaps(path, count)).is_stack:
                items += [(index, n) for n in range(count) if (maps.labels(n) > 0).any()]
                remark = (
                    "a stack's frames with no mark are not used; the others count as fully labelled"
                )
                self._remarks = [*{*self._remarks, remark}]
            else:
                items.append((index, None))
        self._frames = [frame for _, frame in items]
        self.names = [self.names[n] for n, _ in items]
        self.images, self._truths = (
            [self.images[n] for n, _ in items],
            [self._truths[n] for n, _ in items],
        )

    def _frame(self, index: int) -> int | None:
        return self._frames[index] if self._frames else None

    def _frames_of(self, index: int, bands: int = 1) -> "Frames":
        from ..images.frames import Frames  # it imports tifffile

        return Frames(str(self.images[index]), 0, bands, self._conventions.axes)

    def _read_map(self, index: int, path: Path) -> np.ndarray:
        """Read the map in `path` that goes with an item's frame."""
        from ..io.frame_maps import FrameMaps

        if (frame := self._frame(index)) is not None:
            maps = FrameMaps(path, self._frames_of(index).header.count)
            if maps.is_stack:
                return maps.labels(frame)
        return read_label_maps(path)[0]

    def _read_masks(self, index: int, all_are_binary: Callable[[], bool]) -> GroundTruth:
        paths = self._truths[index]
        given = None if self._frame(index) is None else self._read_map(index, paths[0])
        return read_masks(paths, self._conventions, all_are_binary, given)

    def _read_ground_truth(self, index: int) -> GroundTruth:
        if self._viewer_notes(index):  # nothing about such a mask is ambiguous
            annotation = read_annotation(self._truths[index][0])
            return GroundTruth([annotation.labels()], classes=annotation.classes)
        truth, choice = (
            self._read_masks(index, lambda: self._is_binary),
            self._conventions.mask_values,
        )
        if choice is None and self._conventions.for_examples:
            choice, note = self._guess_at_values
            truth.notes.update(note)
        if choice == "classes":
            values, truth.maps = truth.maps[0], [split_pieces(each)[0] for each in truth.maps]
            truth.classes = name_classes(Path(self.root).expanduser(), truth.maps[0], values)
        return truth

    def _read_with_classes(self, index: int) -> GroundTruth:
        truth, root = self._read_ground_truth(index), Path(self.root).expanduser()
        labels, is_named = truth.maps[0], self._viewer_notes(index)
        if not is_named and (labels > 0).any() and (path := class_map_of(root, self.names[index])):
            if (values := self._read_map(index, path)).shape != labels.shape:
                raise ValueError(f"{path} is {values.shape}, but its mask is {labels.shape}")
            truth.classes = name_classes(root, labels, values)
        return truth

    def _files(self) -> Iterator[Path]:
        root = Path(self.root).expanduser()
        yield from super()._files()
        yield from filter(Path.exists, (root / "classes", root / "classes.txt"))

    def _read_image(self, index: int, options: Options) -> CheckedImage:
        """The viewer stores a window as it was shown, with its bands and its range applied."""
        if (frame := self._frame(index)) is not None:
            return self._frames_of(index, options.highest_band).load(frame, options)
        if self._viewer_notes(index).get("as_shown"):
            options = replace(options, value_range="full", bands=None, transparency="mask")
        return super()._read_image(index, options)

    def _viewer_notes(self, index: int) -> dict[str, Any]:
        return annotation_notes(self._truths[index][0]) or {}

    def _unsplit_maps(self) -> Iterator[np.ndarray]:
        """Read every mask as it is. A file that cannot be read says nothing."""
        for index in range(len(self)):
            with suppress(ValueError):
                yield from self._read_masks(index, lambda: False).maps

    @lazy
    def _is_binary(self) -> bool:
        return all(map(is_binary, self._unsplit_maps()))

    @lazy
    def _guess_at_values(self) -> tuple[str, list[str]]:
        """Tell whether the masks' values are "classes" or "objects", and what to say of that."""
        counts = np.array([count_pieces(each) for each in self._unsplit_maps()]).reshape(-1, 2)
        values, pieces = counts.sum(0)
        if self._is_binary or pieces == values:
            return "objects", []
        if pieces >= (1.5 if counts[:, 0].max() <= _FEW_CLASSES else 2.5) * values:
            return "classes", [
                "each value of a mask is read as a class, and its connected pieces as objects "
                "(--mask-values objects if each value is one object)"
            ]
        return "objects", [
            "some objects lie in separate pieces (--mask-values classes if each value is a class)"
        ]
