"""Non-negative ridge regression on low-rank data, by damped Newton steps on its dual.

For atoms a_j and a target t, the problem

    minimise  |z|^2 / 2 + penalty . z + sum_d (sum_j z_j a_jd - t_d)^2 / (2 ridge_d),   z >= 0

has the solution z_j = max(a_j . w - penalty_j, 0), for the w that minimises the smooth

    |z(w)|^2 / 2 + sum_d ridge_d w_d^2 / 2 - t . w.

So there are only as many unknowns as dimensions. A zero ridge makes its dimension a constraint.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .batches import first_rows, flat_rows, put_rows
from .forests import gather
from .newton_systems import System, newton_system

_FAR = 1e30
_MAX_STEPS = 200
_STEPS_A_WAIT = 3  # an accelerator waits to learn which rows are left


class DualSolution(NamedTuple):
    """`(B, n, N)` solutions z, their `(B, n, R)` duals w, and the Newton steps made."""

    primal: Tensor
    dual: Tensor
    converged: bool
    steps: int


def dual_newton(
    atoms: Tensor,
    targets: Tensor,
    penalty: Tensor | None,
    ridge: Tensor,
    start: Tensor,
    tolerance: float,
) -> DualSolution:
    """Solve for each target. With narrow atoms it is differentiable, at the solution.

    Args:
        atoms: `(B, N, R)`, zero for padding.
        targets: `(B, n, R)`, zero for padding.
        penalty: `(B, n, N)`, not negative; or None for zeros.
        ridge: `(R,)`.
        start: `(B, n, R)` duals to start from.
        tolerance: on the length of the dual gradient, whose square is the duality gap.
    """
    with torch.no_grad():
        system = newton_system(atoms, ridge)
        dual, converged, steps = _minimise(atoms, system, targets, penalty, ridge, start, tolerance)
    primal = _levels(dual, atoms.mT, penalty).relu_()
    if torch.is_grad_enabled() and (primal.requires_grad or targets.requires_grad):
        # One more Newton step has no length at the solution, but it has the right derivative.
        gradient = primal @ atoms - targets
        support = primal.detach().sign()
        change = system(support, gradient - gradient.detach())
        primal = primal - (change @ atoms.mT) * support
    return DualSolution(primal, dual, converged, steps)


def _minimise(
    atoms: Tensor,
    system: System,
    targets: Tensor,
    penalty: Tensor | None,
    ridge: Tensor,
    start: Tensor,
    tolerance: float,
) -> tuple[Tensor, bool, int]:
    """Rows drop out as they converge, so the last steps are made on a handful."""
    result, dual, across = start.clone(), start, atoms.mT.contiguous()
    rows = torch.arange(start.shape[1], device=start.device).expand(len(start), -1)
    for step in range(_MAX_STEPS):
        levels = _levels(dual, across, penalty)
        primal = levels.relu()
        # A CPU is twice as quick at a thin product if its result is wide, and not tall.
        shortfall = targets.mT.baddbmm(across, primal.mT, alpha=-1).mT
        shortfall = shortfall.addcmul(ridge, dual, value=-1)
        unfinished = (shortfall * shortfall).sum(-1, keepdim=True) > tolerance**2
        shortfall *= unfinished
        if start.is_cpu or (step and step % _STEPS_A_WAIT == 0):
            width = int(unfinished.sum(1).max())
            if width == 0:
                return put_rows(result, rows, dual), True, step
            if width < 0.75 * rows.shape[1]:
                put_rows(result, rows, dual)
                kept = first_rows(unfinished[..., 0], width)
                rows, picked = rows.gather(1, kept), flat_rows(kept, dual.shape[1]).view_as(kept)
                dual, shortfall, targets, levels = (
                    gather(each.flatten(0, 1), picked)
                    for each in (dual, shortfall, targets, levels)
                )
                penalty = None if penalty is None else gather(penalty.flatten(0, 1), picked)
                primal = levels.relu()
        support = primal.sign_()
        direction = system(support, shortfall)
        descent = (shortfall * direction).sum(-1, True).clamp_(min=1e-30)
        entering = support.baddbmm_(direction, across, beta=-_FAR).relu_()
        dual = torch.addcmul(dual, _step_length(levels, entering, descent), direction)
    return put_rows(result, rows, dual), False, _MAX_STEPS


def _levels(dual: Tensor, across: Tensor, penalty: Tensor | None) -> Tensor:
    return dual.bmm(across) if penalty is None else penalty.baddbmm(dual, across, beta=-1)


def _step_length(levels: Tensor, entering: Tensor, descent: Tensor) -> Tensor:
    """Newton's model misses the atoms that would enter the support, and so overshoots.

    Adding one such atom to the model gives its minimum in closed form. The shortest of these
    steps is nearly the exact line search, at no sort and no trial.

    Args:
        entering: how fast the level of each atom outside the support rises; else 0.
    """
    reach = torch.addcmul(descent, entering, levels, value=-1)
    reach /= torch.addcmul(descent, entering, entering)
    # Positive floats sort as their bits do, and a CPU finds the least integer far sooner.
    bits = reach.view(torch.int32 if reach.dtype == torch.float32 else torch.int64)
    return bits.amin(-1, True).view(reach.dtype).clamp_(max=1)
