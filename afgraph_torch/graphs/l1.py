"""The l1 graph (Elhamifar and Vidal 2013)."""

import torch
from torch import Tensor

from ..linalg.batches import from_float64, to_float64, unit_rows, warn_unless
from ..linalg.dual_newton import dual_newton
from ..linalg.principal import reduce_dimensions
from .nodes import Nodes

_BARRED = 1e30  # the penalty that keeps a point from explaining itself


def lasso_code(points: Tensor, sparsity: float = 0.02, ridge: float = 1e-4) -> Tensor:
    """Row i minimises |x_i - X'c|^2 / 2 + sparsity |c|_1 + ridge |c|^2 / 2, with c_i = 0.

    The slight ridge makes the solution unique. Each coefficient is split into its positive and
    negative part, which gives the non-negative problem that `dual_newton` solves.
    """
    exact = to_float64(points)
    own = torch.eye(points.shape[1], dtype=exact.dtype, device=exact.device).repeat(1, 2)
    penalty = (sparsity / ridge + _BARRED * own).expand(len(points), -1, -1)
    atoms, ridges = torch.cat([exact, -exact], 1), exact.new_full(exact.shape[-1:], ridge)
    start = exact.detach() * (sparsity / ridge)
    solution = dual_newton(atoms, exact, penalty, ridges, start, 1e-9)
    warn_unless(solution.converged, "the lasso")
    positive, negative = solution.primal.chunk(2, -1)
    return from_float64(positive - negative, points)


def l1_graph(nodes: Nodes) -> Tensor:
    """(|C| + |C|') / 2, on unit-length features."""
    weights = lasso_code(unit_rows(reduce_dimensions(nodes.features))).abs()
    return (weights + weights.mT) / 2
