"""Choosing the affinity nodes: Algorithm 2, and its rivals in Table I."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..linalg.affinity_propagation import affinity_propagation
from ..linalg.batches import real_rows, squared_distances, uniform, unit_rows, warn_unless
from ..linalg.eigen import top_eigenpairs
from ..linalg.kmeans import kmeans
from ..linalg.pursuit import SparseCode, orthogonal_matching_pursuit, subspace_pursuit
from ..linalg.sparse import SparseMatrix
from .nodes import Nodes, Selector

N_GROUPS = 2  # leaves about a third of the nodes outside the largest group

_FEW_NODES = 128


def ssc_sp(nodes: Nodes) -> Tensor:
    """Sparse subspace clustering by subspace pursuit (Algorithm 2)."""
    return _sparse_subspace_clustering(nodes, subspace_pursuit)


def ssc_omp(nodes: Nodes) -> Tensor:
    """Sparse subspace clustering by orthogonal matching pursuit (You et al. 2016)."""
    return _sparse_subspace_clustering(nodes, orthogonal_matching_pursuit)


def two_means(nodes: Nodes) -> Tensor:
    """The smaller of two k-means groups."""
    weights = nodes.mask.to(nodes.features.dtype)
    groups = kmeans(nodes.features, weights, [2] * len(weights), nodes.seed)
    return _outside_largest(groups.labels, nodes.mask)


def medium_area(nodes: Nodes) -> Tensor:
    """The middle third by area, after the GL-graph (Wang et al. 2015)."""
    rank, count = _area_ranks(nodes), nodes.mask.sum(1, keepdim=True)
    return (3 * rank >= count) & (3 * rank < 2 * count)


def largest(nodes: Nodes) -> Tensor:
    """The largest few by area, whose means are least noisy. Their graph is cheap at any scale."""
    return _area_ranks(nodes) < _FEW_NODES


def exemplar_groups(nodes: Nodes) -> Tensor:
    """Outside the largest affinity-propagation group, after the AASP-graph (Zhang et al. 2019)."""
    distances = squared_distances(nodes.features) * (nodes.mask[:, None] & nodes.mask[..., None])
    # A low preference gives few groups. Its jitter settles ties, on which messages oscillate.
    jitter = 1 + 0.01 * uniform((distances.shape[1],), nodes.seed, distances)
    preference = (distances.amax((1, 2))[:, None] + 1e-6) * jitter
    groups = affinity_propagation(-distances - preference.diag_embed(), nodes.mask)
    warn_unless(groups.converged, "affinity propagation")
    return _outside_largest(groups.labels, nodes.mask)


def every_node(nodes: Nodes) -> Tensor:
    return nodes.mask


SELECTORS: dict[str, Selector] = {
    "ssc-sp": ssc_sp,
    "ssc-omp": ssc_omp,
    "kmeans": two_means,
    "area": medium_area,
    "largest": largest,
    "affinity-propagation": exemplar_groups,
    "all": every_node,
}


def _sparse_subspace_clustering(nodes: Nodes, pursuit: Callable[[Tensor], SparseCode]) -> Tensor:
    points = unit_rows(nodes.means)
    if points.shape[1] <= N_GROUPS:
        return torch.zeros_like(nodes.mask)
    embedding = _spectral_embedding(pursuit(points), nodes)
    weights = nodes.mask.to(points.dtype)
    groups = kmeans(unit_rows(embedding), weights, [N_GROUPS] * len(weights), nodes.seed, 1)
    # A grey image's colours all lie on one line: one subspace, and so one group.
    axis = unit_rows(points.sum(1, keepdim=True))
    spread = points.baddbmm(points @ axis.mT, axis, alpha=-1).norm(dim=-1).amax(1)
    divisible = (spread > 1e-3) & (nodes.mask.sum(1) > N_GROUPS)
    return _outside_largest(groups.labels, nodes.mask) & divisible[:, None]


def _spectral_embedding(code: SparseCode, nodes: Nodes) -> Tensor:
    """The top eigenvectors of the normalised |C| + |C|'."""
    scales, width, _ = code.support.shape
    own = torch.arange(scales * width, device=code.support.device).view(scales, width, 1)
    # Nearly dependent atoms get huge coefficients, which would tie up the top eigenvectors.
    weights = code.coefficients.abs()
    weights = weights / weights.amax(-1, keepdim=True).clamp(min=1e-12)
    real = real_rows(nodes.sizes, width, own.device)
    source, target, weights = (
        each.flatten(0, 1).index_select(0, real).flatten()
        for each in (own.expand_as(code.support), code.support + own[:, :1], weights)
    )
    rows, columns = torch.cat([source, target]), torch.cat([target, source])
    graph = SparseMatrix.from_entries(rows, columns, weights.repeat(2), scales * width)
    # The added degree (Qin and Rohe 2013) orders components that would all have eigenvalue 1.
    scale = (2 * (graph.row_sums() + 0.1)).rsqrt()
    half = graph.scaled(scale, scale)
    # The groups depend on how far this converges, so other steps would change released labels.
    pairs = top_eigenpairs(
        lambda block: (half @ block.flatten(0, 1)).view_as(block).add_(block, alpha=0.5),
        nodes.sizes,
        N_GROUPS,
        nodes.areas,
        tolerance=2e-3,
    )
    warn_unless(pairs.converged, "the eigensolver of node selection")
    return pairs.vectors


def _area_ranks(nodes: Nodes) -> Tensor:
    return nodes.areas.argsort(dim=1, descending=True, stable=True).argsort(1)


def _outside_largest(labels: Tensor, mask: Tensor) -> Tensor:
    counts = labels.new_zeros(len(labels), labels.shape[1] + N_GROUPS)
    counts.scatter_add_(1, labels, mask.long())
    return (labels != counts.argmax(1, keepdim=True)) & mask
