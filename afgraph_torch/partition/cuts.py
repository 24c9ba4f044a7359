"""Hard and soft cuts of the spectral embedding, and the choice of k."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.batches import size_mask, unit_rows, warn_unless
from ..linalg.kmeans import kmeans
from ..linalg.library_kmeans import library_kmeans
from ..presets import Options
from ..superpixels.batch import CellBatch

_NEAR_ONE = 0.02
_MARGIN = 1e-3


def count_segments(eigenvalues: Tensor, detail: float) -> list[int]:
    """How many of `(B, K)` eigenvalues lie near 1: the parts that are only weakly joined."""
    counts: list[int] = (1 - eigenvalues < _NEAR_ONE * detail).sum(1).clamp(min=2).tolist()
    return counts


def on_sphere(vectors: Tensor, counts: Sequence[int]) -> Tensor:
    """Each picture's first k of `(B, C, K)` vectors, with rows scaled to unit length."""
    leading = vectors[..., : max(counts)]
    if min(counts) < max(counts):
        leading = leading * size_mask(counts, leading.shape[-1], vectors.device)[:, None]
    return unit_rows(leading)


def cluster(points: Tensor, cells: CellBatch, counts: Sequence[int], options: Options) -> Tensor:
    """`(B, C)` labels by area-weighted k-means."""
    solver = kmeans if options.kmeans == "builtin" else library_kmeans
    clustering = solver(points, cells.areas.to(points.dtype), counts, options.seed)
    warn_unless(clustering.converged, "k-means")
    return clustering.labels


def memberships(
    points: Tensor, areas: Tensor, labels: Tensor, count: int, temperature: float
) -> Tensor:
    """`(B, count, C)`: a softmax of squared distances to the means of the hard segments.

    A cell that lies nearer another segment's mean has its own segment lifted just above that
    one, so the largest membership is always the hard label's.
    """
    own = labels[:, None] == torch.arange(count, device=labels.device)[:, None]
    weights = (own * areas[:, None]).to(points.dtype)
    mass = weights.sum(-1, keepdim=True)
    centres = weights @ points / mass.clamp(min=1)
    logits = (2 * centres @ points.mT - centres.square().sum(-1, keepdim=True)) / temperature
    logits = logits.masked_fill(mass == 0, -1e30)
    logits = logits - logits.detach().amax(1, keepdim=True)
    rival = logits.masked_fill(own, -1e30).amax(1, keepdim=True)
    return torch.maximum(logits, rival + _MARGIN).where(own, logits).softmax(1)
