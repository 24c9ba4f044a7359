"""The l0 graph (Wang et al. 2013)."""

from torch import Tensor

from ..linalg.batches import take_rows, unit_rows
from ..linalg.pursuit import least_squares, orthogonal_matching_pursuit
from .nodes import Nodes


def l0_graph(nodes: Nodes) -> Tensor:
    """Each node's three OMP atoms, weighted by how well each alone explains it (Eq. 7's rule)."""
    points = unit_rows(nodes.means)
    support = orthogonal_matching_pursuit(points.detach()).support
    coefficients, _ = least_squares(points, support, points)
    errors = points[:, :, None] - coefficients[..., None] * take_rows(points, support)
    explained = (1 - errors.square().sum(-1)).relu()
    weights = points.new_zeros(*nodes.mask.shape, points.shape[1]).scatter(-1, support, explained)
    return (weights + weights.mT) / 2
