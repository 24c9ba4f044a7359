"""When a run fits again, and which of its corrections then count as examples."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..api.model import AFGraph
from ..regions.learners import State

if TYPE_CHECKING:
    from ..datasets.folder import SegmentationDataset


class Marks(NamedTuple):
    """What a run's finder or classifier learns from.

    Attributes:
        named: the data sets of `--examples` or `--scribbles`.
        corrections: the labelled folder of the run's corrections.
        may_refit: whether new corrections are a reason to fit again, which changes all labels.
    """

    named: "list[SegmentationDataset]"
    corrections: Path
    may_refit: bool

    def with_corrections(self) -> "list[SegmentationDataset]":
        """List the named data sets, and then the corrections if they are any others."""
        from ..datasets.folder import LabelledFolder  # the data sets import torchvision

        roots = {Path(each.root).resolve() for each in self.named}
        has_images = any(x.is_file() for x in (self.corrections / "images").rglob("[!.]*"))
        if self.corrections.resolve() in roots or not has_images:
            return self.named
        dataset = LabelledFolder(self.corrections)
        dataset._may_lack_objects = True
        return [*self.named, dataset]

    def stored_fit(
        self, kind: type[State], path: Path, model: AFGraph, identity: str
    ) -> State | None:
        """Read the run's earlier fit if it serves. An identity is `NAMED` or `NAMED+ALL`."""
        with suppress(OSError, ValueError):
            (stored := kind.load(path)).check(model)
            parts = slice(None if self.may_refit else 1)
            if stored.examples.split("+")[parts] == identity.split("+")[parts]:
                return stored
        return None
