"""Images to look at: outlines, mean colours, and the strength of each boundary."""

from collections.abc import Sequence
from pathlib import Path

from ...engine.transfers import download
from ...images import overlays
from ...io.writing import write_image
from ...linalg.grouping import nearest_positions
from ...partition.solution import Solution
from ..context import Item, RunContext
from ..options import RunOptions
from .protocol import Export, FromHierarchy


class Overlay(Export):
    """One of the `DRAWINGS` of the labels on their image."""

    depends_on, _is_early = (), True

    def __init__(self, kind: str) -> None:
        self.name, self.flag, self.title = kind, f"--overlay {kind}", "overlays"

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        return [cls(kind) for kind in options.overlay if kind in overlays.DRAWINGS]

    def item_files(self, item: Item) -> Sequence[str]:
        return [f"{self.name}/{item.name}.png"]

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        write_image(paths[0], overlays.DRAWINGS[self.name](item.image, item.own_labels))


class ContourMap(FromHierarchy):
    """The ultrametric contour map, which is the same for every k."""

    name, flag, title = "ucm", "--overlay ucm", "overlays"

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        return [cls()] if "ucm" in options.overlay else []

    def collect(self, solution: Solution) -> Sequence[object]:
        return download(*solution.graph.boundaries())

    def item_files(self, item: Item) -> Sequence[str]:
        return [f"ucm/{item.record.name}.png"] if item.is_first_cut else []

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        strength = item.prepared
        if strength.shape != item.record.size:  # it was solved at a smaller level
            rows, columns = map(nearest_positions, item.record.size, strength.shape)
            strength = strength[rows][:, columns]
        write_image(paths[0], overlays.strength_map(strength))
