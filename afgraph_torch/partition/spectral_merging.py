"""Merging regions by their distance in the spectral embedding and the border between them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.transfers import download
from ..kernels.jit import kernel
from ..superpixels.batch import CellBatch
from .agglomeration import CompiledCost, MergeState, Regions, Schedule, is_merged, sweep
from .tcut import EXACT_MERGING, N_VECTORS, EigenRequest
from .trees import Agglomeration

# The first columns of a region's totals, and of a border's sums. A boundary model adds its own.
AREA, EMBEDDING, AFTER_EMBEDDING = 0, 1, 1 + N_VECTORS
LENGTH, PROBABILITY = 0, 1

_MIN_EIGENGAP, _NEVER_ZERO = 1e-3, 1e-20


class SpectralMerging(NamedTuple):
    """The `MergeCriterion` of an adjacency graph that has no merge classifier.

    Attributes:
        dissimilarity: `(M,)` of each two touching superpixels.
    """

    dissimilarity: Tensor
    threshold: None = None
    eigenvectors: EigenRequest = EXACT_MERGING

    def start(self, cells: CellBatch, embedding: Tensor | None) -> list[Agglomeration]:
        assert embedding is not None
        starts = regions_on_host(cells, embedding, cells.border_means(self.dissimilarity)[:, None])
        return [Agglomeration(start, [partial(merge_spectrally, count=1)]) for start in starts]


def diffusion_points(eigenvalues: Tensor, vectors: Tensor, areas: Tensor) -> Tensor:
    """`(B, C, K)`: each vector at unit mean square, then scaled by (1 - lambda)^-1/2."""
    shares = (areas / areas.sum(1, keepdim=True))[..., None]
    level = (vectors[..., :1].square() * shares).sum(1, keepdim=True)  # of the constant vector
    gaps = ((1 - eigenvalues).relu() + _MIN_EIGENGAP) / _MIN_EIGENGAP
    return vectors * (level * gaps[:, None] + _NEVER_ZERO).rsqrt()


@torch.no_grad()
def regions_on_host(
    cells: CellBatch, features: Tensor, cues: Tensor
) -> list[Callable[[], Regions]]:
    """Bring what makes each image's `Regions` to the host, in one wait.

    Areas are shares of the image.

    Args:
        features: `(B, C, D)` means over the cells, with the embedding first.
        cues: `(E, F)` means along their borders, with the boundary probability first.
    """
    shares = cells.areas / cells.areas.sum(1, keepdim=True)
    totals, pairs, borders = download(
        cells.unpadded(pad(features, (1, 0), value=1) * shares[..., None]),
        cells.borders[:, :2].contiguous(),
        pad(cues, (1, 0), value=1) * cells.border_lengths[:, None],
    )
    tables = cells.split_cells(totals), cells.split_borders(pairs), cells.split_borders(borders)
    return [partial(Regions, *own) for own in zip(*tables, strict=True)]


_in_float64 = Regions  # as the pickles of release 1.3.0 call it


def merge_spectrally(regions: Regions, count: int) -> None:
    regions.merge_down(SPECTRAL_COST, count)


@kernel
def _strengths(state: MergeState) -> np.ndarray:
    """Map the `spectral_distances` into [0, 1)."""
    distances = spectral_distances(state.totals, state.pairs, state.borders)
    return distances / (distances + 1)


@kernel
def _sweeps(state: MergeState, schedule: Schedule) -> MergeState:
    while not is_merged(state, schedule):
        state = sweep(state, schedule, _strengths(state))
    return state


SPECTRAL_COST = CompiledCost(_strengths, _sweeps)


@kernel
def spectral_distances(totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray) -> np.ndarray:
    """Compute (ab / (a + b))^(1/4) x embedding distance x boundary probability; a, b: areas."""
    distances = squared_mean_distances(totals, pairs, EMBEDDING, AFTER_EMBEDDING)
    for e in range(len(pairs)):
        weight = ward_weight(totals, pairs[e, 0], pairs[e, 1])
        probability = borders[e, PROBABILITY] / borders[e, LENGTH]
        distances[e] = np.sqrt(np.sqrt(weight) * distances[e]) * probability
    return distances


@kernel
def ward_weight(totals: np.ndarray, one: int, other: int) -> float:
    """ab / (a + b) for the two regions' areas, as in Ward's method."""
    weight: float = 1 / (1 / totals[one, AREA] + 1 / totals[other, AREA])
    return weight


@kernel
def squared_mean_distances(
    totals: np.ndarray, pairs: np.ndarray, first: int, stop: int
) -> np.ndarray:
    """Each pair's squared distance between the means of those columns."""
    distances = np.empty(len(pairs))
    for e in range(len(pairs)):
        one, other = np.uint32(pairs[e, 0]), np.uint32(pairs[e, 1])
        scale, other_scale, total = 1 / totals[one, AREA], 1 / totals[other, AREA], 0.0
        for column in range(np.uint32(first), np.uint32(stop)):
            total += (totals[one, column] * scale - totals[other, column] * other_scale) ** 2
        distances[e] = total
    return distances
