"""Diffusion on a graph: (M + L) y = b, for masses M and a Laplacian L."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .conjugate_gradient import conjugate_gradient
from .forests import gather
from .sparse import SparseMatrix

Solver = Callable[[Tensor], Tensor]

_MAX_STEPS, _CHECK_EVERY = 3000, 24


def diffuse(masses: Tensor, pairs: Tensor, edge_weights: Tensor, sources: Tensor) -> Tensor:
    """`(B, N, C)` y. Its gradients come from one more solve, since the matrix is symmetric.

    Args:
        masses: `(B, N)`, above 0.
        pairs: `(2, E)` nodes, counted through the batch; no pair joins two problems.
        edge_weights: `(E,)`, not negative.
        sources: `(B, N, C)` b.
    """
    with torch.no_grad():
        solver = (_factorised if masses.is_cpu else _iterated)(masses, pairs, edge_weights)
    result: Tensor = _Adjoint.apply(masses, edge_weights, sources, pairs, solver)
    return result


def _factorised(masses: Tensor, pairs: Tensor, edge_weights: Tensor) -> Solver:
    """The graph is planar, so its factor is sparse. On a CPU that is ten times as quick as CG."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    size, (one, other), weights = (
        masses.numel(),
        pairs.numpy(),
        edge_weights.detach().double().numpy(),
    )
    diagonal = masses.detach().flatten().numpy() + np.bincount(
        pairs.numpy().ravel(), np.tile(weights, 2), size
    )
    own = np.arange(size)
    places = np.concatenate([one, other, own]), np.concatenate([other, one, own])
    matrix = csc_array((np.concatenate([-weights, -weights, diagonal]), places), (size, size))
    # Its columns are too short to gain from being grouped into panels.
    factor = splu(
        matrix, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options={"SymmetricMode": True}
    )

    def solve(rhs: Tensor) -> Tensor:
        found = factor.solve(rhs.detach().flatten(0, 1).double().numpy())
        return torch.from_numpy(found).to(rhs.dtype).reshape(rhs.shape)

    return solve


def _iterated(masses: Tensor, pairs: Tensor, edge_weights: Tensor) -> Solver:
    """Solve by conjugate gradients, scaled by the diagonal.

    L is applied to the differences across edges. Its rows would lose a small mass to rounding.
    """
    masses, edge_weights, edges = (
        masses.detach(),
        edge_weights.detach(),
        torch.arange(len(edge_weights), device=edge_weights.device),
    )
    spread = SparseMatrix.from_entries(
        pairs.flatten(), edges.repeat(2), torch.cat([edge_weights, -edge_weights]), masses.numel()
    )
    degrees = replace(spread, values=spread.values.abs()) @ edge_weights.new_ones(
        max(len(edge_weights), 1), 1
    )
    scale = (masses[..., None] + degrees.view(*masses.shape, 1)).rsqrt()

    def apply(block: Tensor) -> Tensor:
        values = (block * scale).flatten(0, 1)
        flows = spread @ values.index_select(0, pairs[0]).sub_(values.index_select(0, pairs[1]))
        return flows.addcmul_(values, masses.view(-1, 1)).view_as(block).mul_(scale)

    def solve(rhs: Tensor) -> Tensor:
        if not len(edge_weights):
            return rhs / masses[..., None]
        tolerance = 1e-12 if rhs.dtype == torch.float64 else 1e-6
        return (
            conjugate_gradient(apply, rhs * scale, 1, tolerance, _MAX_STEPS, _CHECK_EVERY) * scale
        )

    return solve


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        _masses: Tensor,
        _edge_weights: Tensor,
        sources: Tensor,
        pairs: Tensor,
        solver: Solver,
    ) -> Tensor:
        result = solver(sources)
        ctx.save_for_backward(result, pairs)
        ctx.solver = solver
        return result

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, to_result: Tensor) -> tuple[Tensor | None, ...]:
        result, pairs = ctx.saved_tensors
        to_sources, to_edge_weights = ctx.solver(to_result.contiguous()), None
        if ctx.needs_input_grad[1]:
            one, other = (
                torch.sub(*gather(each.flatten(0, 1), pairs)) for each in (result, to_sources)
            )
            to_edge_weights = -(one * other).sum(1)
        return -(result * to_sources).sum(-1), to_edge_weights, to_sources, None, None
