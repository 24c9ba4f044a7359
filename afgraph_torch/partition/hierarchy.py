"""The merge hierarchy: nested cuts into connected regions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..superpixels.batch import CellBatch
from ..superpixels.cells import Cells
from .agglomeration import Regions, apply_merges, joining_strengths
from .evidence import Evidence, Judge
from .merge_costs import learned_cost, spectral_cost

THRESHOLD = 0.52  # scores on BSDS500 train are level from 0.50 to 0.58
SECOND_ROUND = 200  # regions left when the learned cost takes over
_FIRST_ROUND_SHARE = 0.1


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

    def boundary_map(self, cells: Cells) -> Tensor:
        """`(H, W)`: at each pixel, the strongest border with its right or lower neighbour."""
        pairs = cells.borders[:, :2].cpu().contiguous().numpy()
        strengths = joining_strengths(self.merges, self.strengths, pairs).astype(np.float32)
        crossings, flat = cells.crossings.cpu().numpy(), np.zeros(cells.pixels.numel(), np.float32)
        np.maximum.at(flat, crossings[:, 0], strengths[crossings[:, 2]])
        return torch.from_numpy(flat).view(cells.pixels.shape)


def detailed(threshold: float, detail: float) -> float:
    """`threshold` with its odds divided by the root of `detail`."""
    return threshold / (threshold + (1 - threshold) * detail**0.5)


def diffusion_points(eigenvalues: Tensor, vectors: Tensor, areas: Tensor) -> Tensor:
    """`(B, C, K)`: each vector at unit mean square, then scaled by (1 - lambda)^-1/2."""
    shares = (areas / areas.sum(1, keepdim=True))[..., None]
    level = (vectors[..., :1].square() * shares).sum(1, keepdim=True)
    gaps = (1 - eigenvalues).relu() + 1e-3
    return vectors * (level * gaps[:, None] * 1e3 + 1e-20).rsqrt()


def start_regions(points: Tensor, evidence: Evidence, cells: CellBatch) -> Sequence[Regions]:
    """Each picture's cells as regions on the host."""
    traits, cues = pad(points, (1, 0), value=1), cells.border_means(evidence.probabilities)[:, None]
    if evidence.traits is not None and evidence.cues is not None:
        traits, cues = torch.cat([traits, evidence.traits], -1), torch.cat([cues, evidence.cues], 1)
    shares = cells.areas / cells.areas.sum(1, keepdim=True)
    totals = (traits * shares[..., None]).detach().cpu().double().numpy()
    borders = (pad(cues, (1, 0), value=1) * cells.border_lengths[:, None]).cpu().double().numpy()
    pairs = torch.cat([picture.borders[:, :2] for picture in cells.pictures]).cpu().numpy()
    ends = np.cumsum([len(picture.borders) for picture in cells.pictures])[:-1]
    parts = zip(totals, cells.n_cells, np.split(pairs, ends), np.split(borders, ends), strict=True)
    return [Regions(table[:count], touching, sums) for table, count, touching, sums in parts]


def grow_tree(regions: Regions, judge: Judge | None) -> Tree:
    """Merge by spectral distance and then, given a judge, by its verdicts."""
    if judge is None:
        regions.merge_down(spectral_cost, 1)
    else:
        regions.merge_down(spectral_cost, min(SECOND_ROUND, len(regions.totals)))
        regions.lower(_FIRST_ROUND_SHARE)
        regions.merge_down(learned_cost(judge), 1)
    return Tree(*regions.tree())
