"""The adjacency graph: a weight for each pair of touching superpixels."""

import math

import torch
from torch import Tensor, nn

from ..linalg.batches import unit_rows
from ..linalg.grouping import group_sums
from ..linalg.principal import reduce_dimensions
from ..presets import Options
from ..superpixels.batch import CellBatch
from .features import by_id, edge_lengths, ends
from .stage import AdjacencyGraph, AdjacencyStage, ImageBatch

FLOOR = 1e-5  # keeps every scale connected
_FEW_EDGES = 50


class GaussianAdjacency(AdjacencyStage):
    """exp(-s d), with d the feature distance rescaled over its scale's edges. s can be learned."""

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.log_scale = nn.Parameter(torch.tensor(math.log(scale)))

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        features = by_id(batch.nodes.features, batch.nodes, batch.cells.size)
        return AdjacencyGraph.from_weights(self.similarity(features, batch.cells) + FLOOR)

    def similarity(self, features: Tensor, cells: CellBatch) -> Tensor:
        """`(B * N, D)` features by node id, to `(M,)` in (0, 1]."""
        distance, scales = edge_lengths(features, cells.edges), cells.node_scales[cells.edges[0]]
        count = len(cells.scale_sizes)
        # Starting the largest at 0.1 keeps a flat image's rounding from becoming edges.
        largest = distance.new_full((count,), 0.1).scatter_reduce(0, scales, distance, "amax")
        least = largest.detach().scatter_reduce(0, scales, distance, "amin")
        # Among a drawing's few edges even the shortest is a real one, so it must not become 0.
        edges = distance.new_zeros(count).scatter_add_(0, scales, torch.ones_like(distance))
        least = least * edges / (edges + _FEW_EDGES)
        low, span = (each.index_select(0, scales) for each in (least, largest - least))
        scale = self.log_scale.to(distance).exp()
        return torch.exp(-scale * (distance - low) / span)


class ReconstructionAdjacency(AdjacencyStage):
    """Eq. 7: fit each unit-length feature by its neighbours', with the shortest coefficients."""

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        """1 - (r_ij + r_ji) / 2, with r_ij = |f_i - c_ij f_j|^2."""
        nodes, cells = batch.nodes, batch.cells
        table = by_id(unit_rows(reduce_dimensions(nodes.means)), nodes, cells.size)
        both_ways = torch.cat([cells.edges, cells.edges.flip(0)], 1)
        own, neighbour = ends(table, both_ways)
        ridge = 1e-4 * torch.eye(table.shape[1], dtype=table.dtype, device=table.device)
        outer = neighbour[:, :, None] * neighbour[:, None]
        scatter = group_sums(outer.flatten(1), both_ways[0], cells.size).unflatten(1, ridge.shape)
        dual = torch.linalg.solve_ex(scatter + ridge, table[..., None]).result[..., 0]
        coefficient = (dual.index_select(0, both_ways[0]) * neighbour).sum(-1, keepdim=True)
        error = (own - coefficient * neighbour).square().sum(-1)
        return AdjacencyGraph.from_weights((1 - error.view(2, -1).mean(0)).relu() + FLOOR)


class NoAdjacency(AdjacencyStage):
    """An adjacency graph whose weights are all 0. Colour still gives boundary probabilities."""

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        by_colour = GaussianAdjacency(Options.affinity_scale).requires_grad_(False)(batch)
        graph = AdjacencyGraph.from_weights(batch.colours.new_zeros(batch.cells.edges.shape[1]))
        return graph._replace(boundary_probability=by_colour.boundary_probability)
