"""The merge hierarchy: nested cuts into connected regions."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..cells.batch import CellBatch
from ..engine.transfers import download
from ..graphs.scene import Evidence, Judge
from .agglomeration import Regions, apply_merges, joining_strengths
from .merge_costs import learned_cost, spectral_cost

SECOND_ROUND = 200  # regions left when the learned cost takes over
_FIRST_ROUND_SHARE = 0.1  # of the range of strengths, which the first round is squeezed into
_LEAST_GAP, _NEVER_ZERO = 1e-3, 1e-20


class Tree(NamedTuple):
    """One picture's `(C - 1, 2)` merges of cells, and their rising strengths in [0, 1]."""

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


def boundary_maps(strengths: Tensor, cells: CellBatch) -> list[Tensor]:
    """From `(E,)`: at each pixel, the strongest border with its right or lower neighbour."""
    here, _, border = cells.crossings
    flat = strengths.new_zeros(sum(each.numel() for each in cells.pixels))
    flat.scatter_reduce_(0, here, strengths.index_select(0, border), "amax")
    parts = flat.split([each.numel() for each in cells.pixels])
    return [part.view(shape).clone() for part, shape in zip(parts, cells.shapes, strict=True)]


def detailed(threshold: float, detail: float) -> float:
    """`threshold` with its odds divided by the root of `detail`."""
    return threshold / (threshold + (1 - threshold) * detail**0.5)


def diffusion_points(eigenvalues: Tensor, vectors: Tensor, areas: Tensor) -> Tensor:
    """`(B, C, K)`: each vector at unit mean square, then scaled by (1 - lambda)^-1/2."""
    shares = (areas / areas.sum(1, keepdim=True))[..., None]
    level = (vectors[..., :1].square() * shares).sum(1, keepdim=True)  # of the constant vector
    gaps = ((1 - eigenvalues).relu() + _LEAST_GAP) / _LEAST_GAP
    return vectors * (level * gaps[:, None] + _NEVER_ZERO).rsqrt()


def second_round(regions: Regions, judge: Judge) -> Tree:
    """Merge the rest by the judge's verdicts, all of which rank above the first round's."""
    regions.lower(_FIRST_ROUND_SHARE)
    regions.merge_down(learned_cost(judge), 1)
    return Tree(*regions.tree())


class Merging:
    """One picture's cells on the host, where their tree is grown at first use.

    The arguments are those of `Regions`, and a judge if there is a boundary model.
    """

    def __init__(
        self, totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray, judge: Judge | None
    ) -> None:
        self._totals, self.pairs, self._borders, self._judge = totals, pairs, borders, judge
        self._tree: Tree | None = None

    @property
    def is_grown(self) -> bool:
        return self._tree is not None

    def first_round(self) -> Regions:
        """Merge by spectral distance: all the way, or until the judge takes over."""
        regions = Regions(self._totals.astype(float), self.pairs, self._borders.astype(float))
        regions.merge_down(spectral_cost, 1 if self._judge is None else SECOND_ROUND)
        return regions

    def tree(self) -> Tree:
        if self._tree is None:
            regions = self.first_round()
            self._tree = (
                second_round(regions, self._judge) if self._judge else Tree(*regions.tree())
            )
        return self._tree


@torch.no_grad()
def start_merging(points: Tensor, evidence: Evidence, cells: CellBatch) -> list[Merging]:
    """Bring to the host what each picture's merging needs."""
    traits, cues = pad(points, (1, 0), value=1), cells.border_means(evidence.probabilities)[:, None]
    if evidence.traits is not None and evidence.cues is not None:
        traits, cues = torch.cat([traits, evidence.traits], -1), torch.cat([cues, evidence.cues], 1)
    shares = cells.areas / cells.areas.sum(1, keepdim=True)
    totals, pairs, borders = download(
        cells.unpadded(traits * shares[..., None]),
        cells.borders[:, :2].contiguous(),
        pad(cues, (1, 0), value=1) * cells.border_lengths[:, None],
    )
    judge = None if evidence.judge is None else evidence.judge.on_host()
    parts = cells.split_cells(totals), cells.split_borders(pairs), cells.split_borders(borders)
    return list(map(partial(Merging, judge=judge), *parts))
