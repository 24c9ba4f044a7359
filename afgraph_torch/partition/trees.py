"""The merge hierarchy: nested cuts into connected regions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..superpixels.batch import CellBatch
from .agglomeration import Regions, apply_merges, joining_strengths


class Tree(NamedTuple):
    """One image's `(C - 1, 2)` merges of cells, and their rising strengths in [0, 1]."""

    merges: np.ndarray
    strengths: np.ndarray

    def count_above(self, threshold: float) -> int:
        """How many regions are left when all borders up to `threshold` are gone."""
        return 1 + int((self.strengths.astype(np.float32) > np.float32(threshold)).sum())

    def cut(self, count: int) -> np.ndarray:
        """`(C,)` labels of exactly `count` regions, for any count up to C."""
        size = len(self.merges) + 1
        return apply_merges(self.merges[: size - count], size)[0]

    def border_strengths(self, pairs: np.ndarray) -> np.ndarray:
        """The strength at which each of `(E, 2)` pairs of cells comes together."""
        return joining_strengths(self.merges, self.strengths, pairs).astype(np.float32)


class Agglomeration:
    """One image's cells on the host, where their tree is built at first use.

    Args:
        start: makes the regions, with each cell on its own.
        rounds: each merges the regions further, in place. The last leaves none that touch.
    """

    def __init__(
        self, start: Callable[[], Regions], rounds: Sequence[Callable[[Regions], None]]
    ) -> None:
        self.start, self._rounds = start, rounds
        self._tree: Tree | None = None

    @classmethod
    def finished(cls, tree: Tree) -> "Agglomeration":
        """Wrap a tree that is built already."""
        done = cls(_no_regions, ())
        done._tree = tree
        return done

    @property
    def is_done(self) -> bool:
        return self._tree is not None

    def first_round(self) -> Regions:
        self._rounds[0](regions := self.start())
        return regions

    def tree(self) -> Tree:
        if self._tree is None:
            regions = self.first_round()
            for merge in self._rounds[1:]:
                merge(regions)
            self._tree = Tree(*regions.tree())
        return self._tree


def _no_regions() -> Regions:
    raise ValueError("only the tree of this image was kept")


def contour_maps(strengths: Tensor, cells: CellBatch) -> list[Tensor]:
    """Draw `(E,)` strengths: at each pixel, its stronger border to the right or below."""
    here, _, border = cells.crossings
    flat = strengths.new_zeros(sum(each.numel() for each in cells.pixels))
    flat.scatter_reduce_(0, here, strengths.index_select(0, border), "amax")
    parts = flat.split([each.numel() for each in cells.pixels])
    return [part.view(shape).clone() for part, shape in zip(parts, cells.shapes, strict=True)]


def threshold_for_detail(threshold: float, detail: float) -> float:
    """A higher `detail` lowers the threshold: its odds are divided by the root of `detail`."""
    return threshold / (threshold + (1 - threshold) * detail**0.5)
