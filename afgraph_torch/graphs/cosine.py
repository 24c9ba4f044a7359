"""The two graphs of the preset `semantic`, which compare features by their direction.

Both use the kernel exp(-s (1 - cosine) - Lab distance / 40). The constants were chosen on
training images, with DINOv2's features.
"""

import math

import torch
from torch import Tensor, nn

from ..images.working import NOMINAL_AREAS
from ..linalg.batches import squared_distances, unit_rows
from ..linalg.grouping import group_sums
from .features import by_id, edge_lengths
from .nodes import Nodes
from .stage import AdjacencyGraph, AdjacencyStage, ImageBatch

_LAB_WIDTH = 40
_USUAL_SPREAD = 0.6  # the mean of 1 - cosine between two pixels of a photograph
_MIN_SPREAD = 0.01  # so that rounding in a flat image does not become edges
_AREA_POWER = 0.75
_ADJACENCY_WEIGHT = 0.2
_FLOOR = 1e-4  # keeps every scale connected
_UNIT_AREA = 20_000  # pixels. Weights grow with the image's area, as those of Tcut's pixels do.
_MAX_GAP = 0.08  # 1 - eigenvalue, under which an eigenvector stands for a segment


class CosineKernel(nn.Module):
    """The kernel, whose `scale` s can be learned.

    It is sharper in an image whose features vary less, so that one s serves many encoders.
    """

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.log_scale = nn.Parameter(torch.tensor(math.log(scale)))

    def forward(self, cosines: Tensor, colour_distances: Tensor, spreads: Tensor) -> Tensor:
        scale = self.log_scale.to(cosines).exp() * (_USUAL_SPREAD / spreads).sqrt()
        return torch.exp(scale * (cosines - 1) - colour_distances / _LAB_WIDTH)


class CosineGraph(nn.Module):
    """A dense affinity graph: the kernel, times a factor for each of the two nodes.

    That factor grows with the node's area, and with how much of the image looks like it. The
    second part holds a large, even region together, which a normalized cut would rather halve.

    Attributes:
        self_loop_share: of each node's edges. In an even region all nodes keep their edges to the
            same few, and without loops Tcut would part those few from the rest.
    """

    self_loop_share = 0.3

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.kernel = CosineKernel(scale)

    def forward(self, nodes: Nodes) -> Tensor:
        directions, shares = unit_rows(nodes.means), _shares(nodes)
        colour_distances = (squared_distances(_colours(nodes)) + 1e-2).sqrt()
        spreads = _spreads(directions, shares)[:, None, None]
        kernel = self.kernel(directions @ directions.mT, colour_distances, spreads)
        kernel = kernel * ~torch.eye(kernel.shape[1], dtype=torch.bool, device=kernel.device)

        density = (kernel @ shares[..., None])[..., 0] + 1e-6
        density = density / (density * shares).sum(1, keepdim=True).clamp(min=1e-6)
        relative_areas = shares * nodes.mask.sum(1, keepdim=True)
        factors = relative_areas**_AREA_POWER * (density * _units(nodes)[:, None]).sqrt()
        return kernel * factors[..., None] * factors[:, None]


class CosineAdjacency(AdjacencyStage):
    """The kernel between touching superpixels, times the relative length of their border."""

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.kernel = CosineKernel(scale)

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        cells, nodes = batch.cells, batch.nodes
        directions, scales = unit_rows(nodes.means), cells.node_scales[cells.edges[0]]
        chords = edge_lengths(by_id(directions, nodes, cells.size), cells.edges)
        colour_distances = edge_lengths(by_id(_colours(nodes), nodes, cells.size), cells.edges)
        spreads = _spreads(directions, _shares(nodes)).index_select(0, scales)
        similarity = self.kernel(1 - chords.square() / 2, colour_distances, spreads)

        lengths = cells.sum_into_edges(cells.borders[:, 2:].to(cells.dtype))
        totals = group_sums(torch.cat([lengths, lengths.sign()], 1), scales, len(nodes.sizes))
        units = _units(nodes) * totals[:, 1] / totals[:, 0].clamp(min=1)
        weights = (_ADJACENCY_WEIGHT * similarity + _FLOOR) * lengths[:, 0] * units[scales]
        return AdjacencyGraph.from_weights(similarity)._replace(weights=weights, max_gap=_MAX_GAP)


def _colours(nodes: Nodes) -> Tensor:
    return nodes.means if nodes.colours is None else nodes.colours


def _shares(nodes: Nodes) -> Tensor:
    """Return each node's `(G, N)` share of its scale's area."""
    return nodes.areas / nodes.areas.sum(1, keepdim=True).clamp(min=1)


def _spreads(directions: Tensor, shares: Tensor) -> Tensor:
    """Return each scale's `(G,)` mean of 1 - cosine over all pairs of pixels."""
    return 1 - (shares[:, None] @ directions).square().sum((1, 2)) + _MIN_SPREAD


def _units(nodes: Nodes) -> Tensor:
    """Return each scale's `(G,)` unit of weight."""
    return nodes.areas.sum(1).clamp(*NOMINAL_AREAS) / _UNIT_AREA
