"""Self-representation on the simplex (Eq. 5), by projected gradient.

Each row z of the solution minimises, over z >= 0 with sum 1,

    (z - e_i)' K (z - e_i) + alpha |z|^2 + cost_i . z.

At alpha = 1e-5 projected gradient needs thousands of steps from a cold start. So by default it
starts from a point found by Newton's method on the dual, which has as many unknowns as K has rank.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.threads import lazy
from .batches import eigh, to_float64
from .conjugate_gradient import conjugate_gradient
from .dual_newton import DualSolution, dual_newton
from .newton_systems import MAX_NARROW_RANK
from .projected_gradient import projected_gradient
from .simplex import Quadratic

_STEPS_AFTER_NEWTON, _STEPS_ALONE = 500, 100_000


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
        newton: whether to start from Newton's point. If not, projected gradient works alone.
    """

    def __init__(
        self,
        kernel: Tensor,
        mask: Tensor,
        alpha: float,
        dtype: torch.dtype,
        factored: bool = False,
        newton: bool = True,
    ) -> None:
        self.mask, self.alpha, self.dtype, self.newton = mask, alpha, dtype, newton
        self.max_gap = alpha * (1e-5 if dtype == torch.float64 else 1e-2) ** 2
        self._given, self._factored = kernel, factored
        self._narrow = newton and factored and kernel.shape[-1] < MAX_NARROW_RANK
        self._dual: Tensor | None = None
        self._last: Tensor | None = None

    def solve(self, cost: Tensor | None = None) -> QPSolution:
        """`cost` is `(B, N, N)` and not negative, if there is any."""
        if self._narrow:
            exact = self.dtype == torch.float64
            start = self._newton(self._given, cost, 1e-11 if exact else self.max_gap**0.5)
            if start.converged:  # the gap is closed before the first projected step
                return QPSolution(start.primal, True, start.steps)
            self._narrow, self._dual = False, None
        kernel = self._kernel
        cost = torch.zeros_like(kernel) if cost is None else to_float64(cost)
        with torch.no_grad():
            factor = to_float64(self._given) if self._factored else None
            mask = self.mask.to(kernel.device)
            problem = Quadratic(kernel, cost / 2 - kernel, mask, self.alpha, factor)
            weights, unfinished, steps = self._start(problem, cost)
            limit = _STEPS_AFTER_NEWTON if self.newton else _STEPS_ALONE
            is_cold = not self.newton and self._last is None
            weights, converged, more = projected_gradient(
                problem, weights, unfinished, self.max_gap, limit, is_cold
            )
            self._last = None if self.newton else weights
        if torch.is_grad_enabled() and (kernel.requires_grad or cost.requires_grad):
            slope = weights @ kernel - kernel + cost / 2
            weights = _Implicit.apply(slope, weights, kernel.detach(), self.alpha)
        return QPSolution(weights.to(self.dtype).to(self.mask.device), converged, steps + more)

    def keep(self, problems: Tensor) -> None:
        """Go on with those of the batch alone. Every tensor here has a row for each."""
        for name, table in vars(self).items():
            if isinstance(table, Tensor):
                setattr(self, name, table.index_select(0, problems.to(table.device)))

    def _start(self, problem: Quadratic, cost: Tensor) -> tuple[Tensor, Tensor, int]:
        """A point for projected gradient, the rows that may need it, and the steps made."""
        if self._last is not None:
            return self._last, problem.mask, 0
        if not self.newton:
            real = problem.mask.to(cost)
            even = real[..., None] * (real / real.sum(1, keepdim=True).clamp(min=1))[:, None]
            return even, problem.mask, 0
        # The gap is measured on the whole kernel, which magnifies a residual by 1 / alpha.
        start = self._newton(self._factor, cost, 0.01 * (self.alpha * self.max_gap) ** 0.5)
        weights = start.primal / start.primal.sum(-1, keepdim=True).clamp(min=1e-30)
        unfinished = problem.mask & (problem.gap(weights, start.primal) > self.max_gap)
        return weights, unfinished, start.steps

    def _newton(self, factor: Tensor, cost: Tensor | None, tolerance: float) -> DualSolution:
        """The sum's multiplier is one more unknown, so no row is ever sorted."""
        ones = self.mask[..., None].to(factor)
        size = ones.sum(1, keepdim=True).clamp(min=1)
        atoms = torch.cat([(factor - factor.sum(1, keepdim=True) / size) * ones, ones], -1)
        ridge = pad(factor.new_full(factor.shape[-1:], self.alpha), (0, 1))
        if self._dual is None and factor.shape[-1] < MAX_NARROW_RANK:
            self._dual = _warm_start(atoms.detach())
        elif self._dual is None:
            self._dual = pad(ones / size, (factor.shape[-1], 0))
        penalty = None if cost is None else cost / (2 * self.alpha)
        solution = dual_newton(atoms, atoms, penalty, ridge, self._dual, tolerance)
        self._dual = solution.dual
        return solution

    @lazy
    def _kernel(self) -> Tensor:
        """Whole, in float64."""
        given = to_float64(self._given)
        return given @ given.mT if self._factored else given

    @lazy
    def _factor(self) -> Tensor:
        """A factor of all but the kernel's negligible eigenvalues."""
        kernel = self._kernel.detach()
        identity = torch.eye(kernel.shape[1], dtype=kernel.dtype, device=kernel.device)
        spectrum, basis = eigh(kernel + identity)  # never nearly zero
        spectrum = (spectrum - 1) * (spectrum - 1 > 0.1 * (self.alpha * self.max_gap) ** 0.5)
        rank = max(int((spectrum > 0).sum(1).max()), 1)
        return basis[..., -rank:] * spectrum[:, None, -rank:].sqrt()


def _warm_start(atoms: Tensor) -> Tensor:
    """Duals that weigh the points on a row's own side, as its solution does in a Gaussian cloud.

    The more dimensions, the more points are corners, and the farther out their supports begin.
    """
    points, real = atoms[..., :-1], atoms[..., -1:]
    identity = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
    outward = torch.linalg.solve_ex(points.mT @ points + 1e-4 * identity, points.mT).result.mT
    outward = outward * real.sum(1, keepdim=True)
    begins = (1 - 0.4 / points.shape[-1]) * (outward * points).sum(-1, keepdim=True) - real
    dual = torch.cat([outward, -begins], -1)
    return dual / dual.bmm(atoms.mT).relu_().sum(-1, keepdim=True).clamp(min=1)


class _Implicit(torch.autograd.Function):
    """The gradient of the quadratic program at its solution.

    On its support a row's slope stays level, so a change of slope there moves the row.
    """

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
