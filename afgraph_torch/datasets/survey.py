"""Counting a data set's objects before any long work, so that none is dropped in silence."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..wording import counted
from .folder import LabelledFolder, SegmentationDataset


@dataclass
class Survey:
    """What some images' ground truth holds.

    Attributes:
        skipped: how many objects are not used, by the reason.
        notes: the choices that were made for the user.
        unusable: the images that have annotations, of which none could be used.
        failures: the messages of the images whose ground truth cannot be read.
        has_background: whether any pixel is 0.
    """

    objects: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    notes: set[str] = field(default_factory=set)
    unusable: set[int] = field(default_factory=set)
    failures: list[str] = field(default_factory=list)
    has_background: bool = False

    @classmethod
    def of_image(cls, dataset: SegmentationDataset, index: int, least_area: int = 1) -> "Survey":
        try:
            truth = dataset._read_ground_truth(index)
        except ValueError as error:
            return cls(failures=[str(error)])
        areas = np.concatenate([np.unique(x[x > 0], return_counts=True)[1] for x in truth.maps])
        small = {f"under {least_area} pixels; see --least-area": int((areas < least_area).sum())}
        return cls(
            objects=int((areas >= least_area).sum()),
            skipped=truth.skipped + Counter(small) + Counter({} if index else dataset._skipped),
            notes=truth.notes,
            unusable={index} if truth.skipped.total() and not len(areas) else set(),
            has_background=any((labels == 0).any() for labels in truth.maps),
        )

    @classmethod
    def total(cls, parts: Iterable["Survey"]) -> "Survey":
        total = cls()
        for part in parts:
            total.objects += part.objects
            total.skipped += part.skipped
            total.notes |= part.notes
            total.unusable |= part.unusable
            total.failures += part.failures
            total.has_background |= part.has_background
        return total

    def report(self, dataset: SegmentationDataset) -> str:
        """Some lines for the user about the whole of `dataset`.

        Raises:
            ValueError: if there is no object left.
        """
        skipped, notes = self.skipped, sorted({*self.notes, *dataset._remarks})
        is_folder = isinstance(dataset, LabelledFolder) and dataset._conventions.for_objects
        if is_folder and self.objects and not self.has_background:
            notes.append(
                "no mask holds 0 or black, so every value or colour is an object "
                "(--background VALUE if one is the background)"
            )
        if self.unusable:
            first = dataset.names[min(self.unusable)]
            notes.append(f"images with no object left: {len(self.unusable)}, such as {first}")
        lines = [f"{counted(self.objects, 'object')} read, {skipped.total():,} skipped"]
        lines += [f"{count:,} skipped: {reason}" for reason, count in skipped.most_common()]
        text = "\n  ".join(lines + notes)
        if not (self.objects or dataset._may_lack_objects):
            cause = self.failures[0] if self.failures else text
            raise ValueError(f"the ground truth of {dataset.root} has no object to use: {cause}")
        return text
