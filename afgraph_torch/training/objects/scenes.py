"""Images for the `objects` fit, from several data sets that are labelled in different ways."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import interpolate

from ...datasets.folder import SegmentationDataset
from ...kernels.regions import connected_pieces
from ...presets import Options
from ..examples import Examples, TrainingImage

# The weight of "no outline here" as a target inside a labelled area, by the kind of labels. A
# street's labels draw no line around a window, so at full weight a model would never find one.
CONFIDENCE = {"complete": 1.0, "instances": 0.3, "classes": 0.1}


class LabelledImage(NamedTuple):
    """An image with its labels.

    Attributes:
        rgb: `(H, W, 3)` float32 in [0, 1].
        labels: `(A, H, W)` int32 for each annotator: objects from 1, and 0 where none is marked.
        confidence: `(H, W)` float32; see `CONFIDENCE`. It is 0 where nothing is marked.
    """

    rgb: np.ndarray
    labels: np.ndarray
    confidence: np.ndarray


class LabelledSet(Examples):
    """A data set and its kind of labels. It keeps its images at 8 bits, to hold more of them."""

    def __init__(self, dataset: SegmentationDataset, kind: str, options: Options) -> None:
        super().__init__(dataset, options)
        self.kind = kind

    def _read(self, index: int) -> TrainingImage:
        rgb, truths = super()._read(index)
        maps = truths.int().numpy()
        maps = maps + 1 if self.kind == "complete" else maps.clip(0)
        if self.kind == "classes":  # each connected area of a class stands for an object
            maps = np.stack([connected_pieces(each[None] - 1)[0] + 1 for each in maps])
        labels = torch.from_numpy(maps).to(torch.int16 if maps.max() < 2**15 else torch.int32)
        return TrainingImage((rgb * 255).round().byte(), labels)

    def crop(self, index: int, box: tuple[slice, slice], zoom: float) -> LabelledImage:
        """A part of an image, enlarged by `zoom`."""
        rgb, labels = (each[None, :, *box].float() for each in self[index])
        size = [max(round(side * zoom), 1) for side in rgb.shape[2:]]
        if size != list(rgb.shape[2:]):
            rgb = interpolate(rgb, size, mode="bicubic", antialias=True)
            labels = interpolate(labels, size, mode="nearest-exact")
        pixels, maps = (rgb[0] / 255).clamp(0, 1).permute(1, 2, 0), labels[0].int().numpy()
        confidence = np.where((maps > 0).all(0), CONFIDENCE[self.kind], 0).astype(np.float32)
        return LabelledImage(pixels.contiguous().numpy(), maps, confidence)

    def object_pixel(self, index: int, random: np.random.Generator) -> tuple[int, int]:
        """A pixel of some object. A small object is nearly as likely as a large one."""
        labels = self[index].truths[0, ::3, ::3].numpy()
        odds = ((np.bincount(labels.ravel()) + 10.0) ** -0.8)[labels] * (labels > 0) + 1e-12
        total = odds.cumsum()
        row, column = divmod(int(total.searchsorted(total[-1] * random.random())), labels.shape[1])
        return 3 * row, 3 * column


class Mixture:
    """Several sets. Each is sampled by the square root of its pixels, which favours small ones."""

    def __init__(self, sets: Sequence[LabelledSet]) -> None:
        self.sets = list(sets)
        pixels = [sum(each[n].truths[0].numel() for n in range(len(each))) for each in sets]
        self.shares = np.sqrt(pixels) / np.sqrt(pixels).sum()

    def pick(self, random: np.random.Generator) -> tuple[LabelledSet, int]:
        """A set, and one of its images."""
        chosen = self.sets[random.choice(len(self.sets), p=self.shares)]
        return chosen, int(random.integers(len(chosen)))

    def square(self, side: int, random: np.random.Generator) -> LabelledImage:
        """Cut a square from any image, at a random zoom and mostly around some object."""
        chosen, index = self.pick(random)
        size = np.array(chosen[index].rgb.shape[1:])
        span = min(round(side * log_uniform(random, 0.7, 1.45)), *size)
        corner = random.integers(size - span + 1)
        if random.random() < 0.7:
            near = np.array(chosen.object_pixel(index, random)) - span * random.uniform(
                0.15, 0.85, 2
            )
            corner = near.clip(0, size - span).astype(int)
        top, left = corner.tolist()
        return chosen.crop(index, np.s_[top : top + span, left : left + span], side / span)

    def view(self, side: int, random: np.random.Generator) -> LabelledImage:
        """Take any image at about its own scale: all of it, or as much as `side` allows."""
        chosen, index = self.pick(random)
        size, zoom = np.array(chosen[index].rgb.shape[1:]), log_uniform(random, 0.8, 1.2)
        span = np.minimum(size, round(side / zoom))
        first = (np.array(chosen.object_pixel(index, random)) - span // 2).clip(0, size - span)
        (top, left), (bottom, right) = first, first + span
        return chosen.crop(index, np.s_[top:bottom, left:right], zoom)

    def instance(self, length: float, random: np.random.Generator) -> LabelledImage | None:
        """The box of one labelled object, whose longer side becomes `length` at most.

        Its label is 1. None if the draw met no compact object that lies wholly in its image.
        """
        chosen, index = self.pick(random)
        labels = chosen[index].truths[0].numpy()
        own = labels[chosen.object_pixel(index, random)]
        y, x = (np.flatnonzero((labels == own).any(axis)) for axis in (1, 0))
        cut_off = min(y[0], x[0]) == 0 or y[-1] + 1 == len(labels) or x[-1] + 1 == labels.shape[1]
        if cut_off or not own:
            return None
        box, longer = np.s_[y[0] : y[-1] + 1, x[0] : x[-1] + 1], max(np.ptp(y), np.ptp(x)) + 1
        rgb, maps, confidence = chosen.crop(index, box, min(length / longer, 1.3))
        inside = maps[:1] == own
        compact = inside.mean() > 0.35 and inside.sum() > 80
        return LabelledImage(rgb, inside.astype(np.int32), confidence) if compact else None


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))
