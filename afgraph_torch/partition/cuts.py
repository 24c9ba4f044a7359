"""Hard and soft cuts of the spectral embedding, and the choice of k."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..engine.transfers import upload
from ..linalg.batches import size_mask, unit_rows, warn_unless
from ..linalg.kmeans import kmeans
from ..linalg.library_kmeans import library_kmeans
from ..presets import Options
from ..superpixels.batch import CellBatch

_USUAL_COUNT = 8
_SURELY_APART, _SURELY_JOINED = 0.008, 0.015  # 1 - lambda, at the default pixel weight
_MARGIN = 1e-3
_IMPOSSIBLE = -1e30  # a logit; unlike -inf, it gives no NaN


def count_segments(eigenvalues: Tensor, pixel_weight: float, detail: float) -> list[int]:
    """Eight, unless `(B, K)` eigenvalues show more weakly joined parts than that, or fewer."""
    gaps = (1 - eigenvalues) / (detail * (pixel_weight / Options.pixel_weight) ** 0.5)
    least, most = ((gaps < limit).sum(1) for limit in (_SURELY_APART, _SURELY_JOINED))
    usual = most.clamp(max=round(min(_USUAL_COUNT * detail, eigenvalues.shape[1])))
    counts: list[int] = torch.maximum(least, usual).clamp(min=2).tolist()
    return counts


def on_sphere(eigenvalues: Tensor, vectors: Tensor, counts: Sequence[int], taper: bool) -> Tensor:
    """The points that are cut into k parts: `(B, C, D)` rows of unit length.

    Plain Tcut takes the first k vectors. With `taper`, the first 2k fade out as
    exp(-(1 - lambda) / (1 - lambda_k)), so that a near tie at the kth decides nothing.
    """
    used = [min(count * (1 + taper), eigenvalues.shape[1]) for count in counts]
    weights = size_mask(used, max(used), vectors.device)
    if taper:
        gaps = 1 - eigenvalues[:, : max(used)]
        kth = upload([[min(count, max(used)) - 1] for count in counts], vectors.device)
        weights = weights * torch.exp(-gaps / (gaps.gather(1, kth) + 1e-4))
    return unit_rows(vectors[..., : max(used)] * weights[:, None])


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
    logits = logits.masked_fill(mass == 0, _IMPOSSIBLE)
    logits = logits - logits.detach().amax(1, keepdim=True)
    rival = logits.masked_fill(own, _IMPOSSIBLE).amax(1, keepdim=True)
    return torch.maximum(logits, rival + _MARGIN).where(own, logits).softmax(1)
