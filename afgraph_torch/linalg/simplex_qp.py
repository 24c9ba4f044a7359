"""Self-representation on the simplex (Eq. 5), by projected gradient.

Each row z of the solution minimises, over z >= 0 with sum 1,

    (z - e_i)' K (z - e_i) + alpha |z|^2 + cost_i . z.

At alpha = 1e-5 projected gradient needs many thousands of steps from a cold start. So it starts
from a point found by Newton's method on the dual, which has as many unknowns as K has rank.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .batches import precise
from .conjugate_gradient import conjugate_gradient
from .dual_newton import DualSolution, dual_newton
from .newton_systems import MAX_NARROW_RANK
from .simplex import duality_gap, projected_gradient


class QPSolution(NamedTuple):
    """`(B, N, N)` weights, a solution in each row; and the steps of all methods together."""

    weights: Tensor
    converged: bool
    steps: int


class SimplexQP:
    """One batch of kernels, solved for a series of costs, each from the last one's solution.

    A solution is accepted when its duality gap proves every row to be within 0.01 of the
    optimum (1e-5 in float64). It is differentiable in the kernel and the cost.

    Args:
        kernel: `(B, N, N)`, positive semi-definite, entries up to 1, zero for padding. With
            `factored`, it is instead the `(B, N, R)` matrix P of K = P P'.
        mask: `(B, N)`, False for padding.
        dtype: of the solutions.
    """

    def __init__(
        self, kernel: Tensor, mask: Tensor, alpha: float, dtype: torch.dtype, factored: bool = False
    ) -> None:
        self.mask, self.alpha, self.dtype = mask, alpha, dtype
        self.max_gap = alpha * (1e-5 if dtype == torch.float64 else 1e-2) ** 2
        self._given, self._factored = kernel, factored
        self._dual: Tensor | None = None
        self._general: tuple[Tensor, Tensor] | None = None

    def solve(self, cost: Tensor) -> QPSolution:
        """`cost` is `(B, N, N)` and not negative."""
        if self._factored and self._given.shape[-1] < MAX_NARROW_RANK and self._general is None:
            exact = self.dtype == torch.float64
            start = self._newton(self._given, cost, 1e-11 if exact else self.max_gap**0.5)
            if start.converged:  # the gap is closed before the first projected step
                return QPSolution(start.primal, True, start.steps)
        kernel, factor = self._prepare()
        cost = precise(cost)
        with torch.no_grad():
            # The gap is measured on the whole kernel, which magnifies a residual by 1 / alpha.
            start = self._newton(factor, cost, 0.01 * (self.alpha * self.max_gap) ** 0.5)
            weights = start.primal / start.primal.sum(-1, keepdim=True).clamp(min=1e-30)
            gap = duality_gap(kernel, cost, self.mask, self.alpha, weights, start.primal)
            weights, converged, more = projected_gradient(
                kernel, cost, self.mask, self.alpha, weights, gap, self.max_gap
            )
        if torch.is_grad_enabled() and (kernel.requires_grad or cost.requires_grad):
            slope = weights @ kernel - kernel + cost / 2
            weights = _Implicit.apply(slope, weights, kernel.detach(), self.alpha)
        return QPSolution(weights.to(self.dtype), converged, start.steps + more)

    def _newton(self, factor: Tensor, cost: Tensor, tolerance: float) -> DualSolution:
        """The sum's multiplier is one more unknown, so no row is ever sorted."""
        ones = self.mask[..., None].to(factor.dtype)
        size = ones.sum(1, keepdim=True).clamp(min=1)
        atoms = torch.cat([(factor - factor.sum(1, keepdim=True) / size) * ones, ones], -1)
        ridge = pad(factor.new_full(factor.shape[-1:], self.alpha), (0, 1))
        if self._dual is None:
            self._dual = pad(ones / size, (factor.shape[-1], 0))
        penalty = cost / (2 * self.alpha)
        solution = dual_newton(atoms, atoms, penalty, ridge, self._dual, tolerance)
        self._dual = solution.dual
        return solution

    def _prepare(self) -> tuple[Tensor, Tensor]:
        """The kernel in float64, and a factor of all but its negligible eigenvalues."""
        if self._general is None:
            kernel = precise(self._given)
            kernel = kernel @ kernel.mT if self._factored else kernel
            identity = torch.eye(kernel.shape[1], dtype=kernel.dtype, device=kernel.device)
            spectrum, basis = torch.linalg.eigh(kernel.detach() + identity)  # never nearly zero
            spectrum = (spectrum - 1) * (spectrum - 1 > 0.1 * (self.alpha * self.max_gap) ** 0.5)
            rank = max(int((spectrum > 0).sum(1).max()), 1)
            factor = basis[..., -rank:] * spectrum[:, None, -rank:].sqrt()
            self._general, self._dual = (kernel, factor), None
        return self._general


class _Implicit(torch.autograd.Function):
    """On its support a row's slope stays level, so a change of slope there moves the row."""

    @staticmethod
    def forward(ctx: Any, slope: Tensor, weights: Tensor, kernel: Tensor, alpha: float) -> Tensor:
        ctx.save_for_backward(weights, kernel)
        ctx.alpha = alpha
        return weights.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, to_weights: Tensor) -> tuple[Tensor | None, ...]:
        weights, kernel = ctx.saved_tensors
        support = weights.sign()
        share = support / support.sum(-1, keepdim=True).clamp(min=1)

        def tangent(rows: Tensor) -> Tensor:
            return (rows - (rows * share).sum(-1, keepdim=True)) * support

        def hessian(rows: Tensor) -> Tensor:
            return tangent(torch.baddbmm(rows, rows, kernel, beta=ctx.alpha))

        return -conjugate_gradient(hessian, tangent(to_weights), -1, 1e-9, 300), None, None, None
