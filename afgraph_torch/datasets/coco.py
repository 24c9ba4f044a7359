"""A COCO JSON file as ground truth: COCO's own, or as CVAT and Label Studio export it."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..io.decoding import stored_size_and_orientation
from ..io.raster import Raster
from ..regions.finder.examples import DEFAULT_CLASS
from .annotations import HIDDEN, GroundTruth, Shape, paint_objects
from .coco_images import ImageFolder, usual_folder
from .coco_masks import (
    box_corners,
    decode_runs,
    fill_polygons,
    is_run_length,
    polygons_in,
    run_length_size,
    whole_number,
)
from .folder import SegmentationDataset

Annotation = dict[str, Any]

_CROWD = "marked as a crowd; --crowds objects reads them"
_NO_MASK = "a box or points, with no mask"
_OVERSHOOT = 2  # pixels by which a polygon may leave its image


class CocoInstances(SegmentationDataset):
    """Instances from 1, with the smaller on top; 0 for the rest; -1 for a crowd or a lone box.

    Args:
        images: their folder, if it is not beside the file or where COCO's archives put it.
    """

    _lists_unlabelled_images = _names_images_apart = True
    _expected = "Expected COCO's images and annotations; name the images' folder with --images."

    def __init__(self, path: Path, images: Path | None = None) -> None:
        self._path, self._annotations = path, defaultdict(list)
        try:
            content = json.loads(path.read_bytes())
            self._entries = sorted(content["images"], key=lambda entry: str(entry["file_name"]))
            listed = {_key(entry["id"]) for entry in self._entries}
            for annotation in content["annotations"]:
                self._annotations[_key(annotation["image_id"])].append(annotation)
            self._categories = {
                _key(each["id"]): str(each.get("name", each["id"]))
                for each in content.get("categories") or ()
            }
            self._category_ids = {
                name: int(key) for key, name in self._categories.items() if key.isdecimal()
            }
            with_masks = (x for x in content["annotations"] if x.get("segmentation"))
            self._all_are_crowds = all(map(_is_marked_as_crowd, with_masks))
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a COCO JSON file: {type(error).__name__} {error}"
            ) from None
        orphans = sum(len(own) for key, own in self._annotations.items() if key not in listed)
        self._skipped = {"their image is not listed": orphans}
        self._file_names = [str(entry["file_name"]) for entry in self._entries]
        self._folder = (
            usual_folder(path, self._file_names) if images is None else ImageFolder(images, True)
        )
        super().__init__(self._folder.root)

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        named_as: dict[Path, str] = {}
        for file_name in self._file_names:
            if (image := self._folder.find(file_name)) is None:
                raise FileNotFoundError(f"{file_name} is missing from {root}. {self._expected}")
            if named_as.setdefault(image, file_name) != file_name:
                raise ValueError(f"{named_as[image]} and {file_name} would both be {image}")
            is_inside = image.is_relative_to(root) and ".." not in image.relative_to(root).parts
            name = image.relative_to(root) if is_inside else Path(image.name)
            yield name.with_suffix("").as_posix(), image, [self._path]

    def _read_ground_truth(self, index: int) -> GroundTruth:
        entry = self._entries[index]
        annotations = self._annotations[_key(entry["id"])]
        try:
            size, orientation = self._coordinate_frame(index, annotations)
            truth = self._draw(annotations, size)
        except (ValueError, KeyError, TypeError, IndexError) as error:
            cause = error if isinstance(error, ValueError) else repr(error)
            raise ValueError(
                f"the annotations of {self.names[index]} in {self._path} cannot be read: {cause}"
            ) from None
        truth.maps = [Raster(truth.maps[0]).upright(orientation).pixels]
        return truth

    def _coordinate_frame(self, index: int, annotations: list[Annotation]) -> tuple[Shape, int]:
        """The size that the annotations were drawn on, and the EXIF orientation still to apply."""
        entry, choice = self._entries[index], self._conventions.coordinates
        stored, orientation = stored_size_and_orientation(self.images[index])
        upright = (stored[1], stored[0]) if orientation > 4 else stored
        stated = upright
        if entry.get("height") and entry.get("width"):
            stated = whole_number(entry["height"]), whole_number(entry["width"])
        if stated not in (stored, upright):
            raise ValueError(f"they are for {stated[1]} x {stated[0]} pixels, not the image's size")
        if choice is None and stated != upright and annotations:
            fitting = [x for x in (upright, stored) if all(_fits(y, x) for y in annotations)]
            if len(fitting) != 1:
                raise ValueError(
                    "the image has an EXIF orientation, and its size is given as it is stored; "
                    "say how it was shown for annotating, by --coordinates upright or stored"
                )
            choice = "upright" if fitting[0] == upright else "stored"
        return (stored, orientation) if choice == "stored" else (upright, 1)

    def _draw(self, annotations: list[Annotation], size: Shape) -> GroundTruth:
        truth = GroundTruth([labels := np.zeros(size, np.int64)], Counter())
        objects = {}
        for number, annotation in enumerate(annotations, 1):
            segmentation: Any = annotation.get("segmentation")
            if is_run_length(segmentation):
                mask = decode_runs(segmentation, size)
            elif rings := polygons_in(segmentation):
                mask = fill_polygons(rings, size)
            else:  # some object is there, but its outline is not known
                labels[fill_polygons(box_corners(annotation), size)] = -1
                truth.skipped[_NO_MASK] += 1
                continue
            if self._is_crowd(annotation, truth.notes):
                labels[mask] = -1
                truth.skipped[_CROWD] += 1
            else:
                objects[number] = np.flatnonzero(mask)
                category = _key(annotation.get("category_id", DEFAULT_CLASS))
                truth.classes[number] = self._categories.get(category, category)
        truth.skipped[HIDDEN] += paint_objects(labels, objects)
        return truth

    def _is_crowd(self, annotation: Annotation, notes: set[str]) -> bool:
        """CVAT marks every brushed mask as a crowd. Its annotations have `attributes.occluded`."""
        if not _is_marked_as_crowd(annotation) or self._conventions.crowds == "objects":
            return False
        is_from_cvat = "occluded" in (annotation.get("attributes") or ())
        if self._conventions.crowds is None and (is_from_cvat or self._all_are_crowds):
            notes.add(
                "masks marked as crowds are read as objects, since CVAT marks every brushed mask "
                "so (--crowds void if they are crowds)"
            )
            return False
        return True


def _key(identifier: Any) -> str:
    """The same for 7, 7.0 and "7"."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", str(identifier).strip())


def _is_marked_as_crowd(annotation: Annotation) -> bool:
    return _key(annotation.get("iscrowd") or 0).lower() not in ("0", "false")


def _fits(annotation: Annotation, size: Shape) -> bool:
    """Whether it can have been drawn on an image of that size."""
    segmentation: Any = annotation.get("segmentation")
    if is_run_length(segmentation):
        return run_length_size(segmentation, size) == size
    rings = polygons_in(segmentation) or box_corners(annotation)
    return all((ring.max(0) <= np.add(size[::-1], _OVERSHOOT)).all() for ring in rings)
