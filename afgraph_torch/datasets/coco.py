"""A COCO JSON file as ground truth."""

import json
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..io.quiet import quietly
from .folder import SegmentationDataset


class CocoInstances(SegmentationDataset):
    """Instances from 1, with the smaller on top; 0 for the rest, and -1 for a crowd.

    Args:
        images: their folder, if it is not beside the file or where COCO's archives put it.
    """

    _expected = "Expected COCO's images and annotations; name the images' folder with --images."

    def __init__(self, path: Path, images: Path | None = None) -> None:
        self._path, self._annotations = path, defaultdict(list)
        try:
            content = json.loads(path.read_bytes())
            self._entries = sorted(content["images"], key=lambda entry: str(entry["file_name"]))
            self._keys = [(each["id"], (each["height"], each["width"])) for each in self._entries]
            for annotation in content["annotations"]:
                self._annotations[annotation["image_id"]].append(annotation)
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{path} is not a COCO JSON file: {type(error).__name__} {error}"
            ) from None
        split, top = path.stem.rpartition("_")[2], path.absolute().parent
        usual = [
            top,
            top / "images",
            top / "data",
            top.parent / split,
            top.parent / "images" / split,
            top.parent / "images",
        ]
        holding = (x for x in usual for each in self._entries[:1] if (x / _name(each)).is_file())
        super().__init__(images or next(holding, top))

    def _find(self, root: Path) -> Iterable[tuple[str, Path, list[Path]]]:
        for name in map(_name, self._entries):
            if not (root / name).is_file():
                raise FileNotFoundError(f"{root / name} is missing. {self._expected}")
            yield name.with_suffix("").as_posix(), root / name, [self._path]

    def ground_truths(self, index: int) -> torch.Tensor:
        image_id, size = self._keys[index]
        annotations, labels = self._annotations[image_id], np.zeros(size, np.int64)
        try:
            masks = [_mask(each["segmentation"], size) for each in annotations]
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise ValueError(
                f"a segmentation of {self.names[index]} in {self._path} cannot be read: {error!r}"
            ) from None
        crowds = [bool(each.get("iscrowd")) for each in annotations]
        for number in sorted(range(len(masks)), key=lambda n: (not crowds[n], -masks[n].sum())):
            labels[masks[number]] = -1 if crowds[number] else number + 1
        return torch.from_numpy(labels)[None]


def _name(entry: dict[str, Any]) -> Path:
    return Path(str(entry["file_name"]).replace("\\", "/"))


def _mask(segmentation: Any, size: tuple[int, int]) -> np.ndarray:
    """From polygons, or from runs down the columns."""
    if isinstance(segmentation, dict):
        counts = segmentation["counts"]
        counts = _unpacked(counts) if isinstance(counts, str) else counts
        if sum(counts) != size[0] * size[1]:
            raise ValueError("its runs do not cover the image")
        return (np.arange(len(counts)) % 2 > 0).repeat(counts).reshape(size, order="F")
    from rasterio.features import rasterize

    rings = [np.reshape(each, (-1, 2)).tolist() for each in segmentation if len(each) >= 6]
    if not rings:
        raise ValueError("it has no polygon; boxes alone cannot be scored")
    shapes = [{"type": "Polygon", "coordinates": [[*ring, ring[0]]]} for ring in rings]
    with quietly():
        return np.asarray(rasterize(shapes, size, dtype="uint8") > 0)


def _unpacked(text: str) -> list[int]:
    """Each count is in signed groups of five bits; from the fourth, less the one before last."""
    counts: list[int] = []
    value = shift = 0
    for code in text.encode():
        code -= 48
        value, shift = value | (code & 31) << shift, shift + 5
        if not code & 32:
            value -= (code >> 4 & 1) << shift
            counts.append(value + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return counts
