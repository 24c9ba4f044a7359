"""fast-pytorch-kmeans behind the interface of our own k-means."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..engine.devices import CPU
from ..engine.transfers import move_all, upload
from .batches import size_mask, uniform
from .kmeans import Clustering, fill_empty, priority_sample, seed_centres

_DRAWS = 8192
_MAX_STEPS = 100


@torch.no_grad()
def library_kmeans(
    points: Tensor, weights: Tensor, counts: Sequence[int], seed: int = 0
) -> Clustering:
    """Cluster by fast-pytorch-kmeans, one problem at a time and without a count of steps.

    The library takes no weights and no generator, so it gets our seeds and a sample in which
    each point is repeated in proportion to its weight.
    """
    from fast_pytorch_kmeans import KMeans

    if points.device.type not in ("cpu", "cuda"):  # it would ask CUDA for its free memory
        host_points, host_weights = move_all([points, weights], CPU)
        found_on_host = library_kmeans(host_points, host_weights, counts, seed)
        return found_on_host._replace(labels=upload(found_on_host.labels.numpy(), points.device))
    sample, sample_weights = priority_sample(points, weights, max(counts), seed)
    centres, alive = (each[:, 0] for each in seed_centres(sample, sample_weights, counts, seed, 1))
    steps = torch.arange(_DRAWS, device=points.device) + uniform((1,), seed, points)
    total = weights.cumsum(1)
    drawn = torch.searchsorted(total, steps * total[:, -1:] / (_DRAWS + 1))
    found, converged = alive.sum(1).tolist(), True
    for index, count in enumerate(found):
        solver = KMeans(count, max_iter=_MAX_STEPS, mode="euclidean")
        chosen = points[index, drawn[index]]
        solver.fit(chosen, centres[index, :count])
        centres[index, :count] = solver.centroids
        solver.max_iter = 1  # it does not report convergence, so see whether it still moves
        solver.fit(chosen, solver.centroids)
        converged &= bool((solver.centroids - centres[index, :count]).square().sum() < 1e-3)
    alive = size_mask(found, max(counts), points.device)
    scores = 2 * points @ centres.mT - centres.square().sum(-1)[:, None]
    labels = scores.where(alive[:, None], -torch.inf).argmax(-1)
    return Clustering(fill_empty(points, weights, centres, labels, counts), converged, 0)
