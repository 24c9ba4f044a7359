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

from .batches import flat_rows, open_rows, put_rows
from .newton_systems import System, newton_system

_MAX_STEPS = 200


class DualSolution(NamedTuple):
    """`(B, n, N)` solutions z, their `(B, n, R)` duals w, and the Newton steps made."""

    primal: Tensor
    dual: Tensor
    converged: bool
    steps: int


def dual_newton(
    atoms: Tensor, targets: Tensor, penalty: Tensor, ridge: Tensor, start: Tensor, tolerance: float
) -> DualSolution:
    """Solve for each target. With narrow atoms it is differentiable, at the solution.

    Args:
        atoms: `(B, N, R)`, zero for padding.
        targets: `(B, n, R)`, zero for padding.
        penalty: `(B, n, N)`, not negative.
        ridge: `(R,)`.
        start: `(B, n, R)` duals to start from.
        tolerance: on the length of the dual gradient, whose square is the duality gap.
    """
    with torch.no_grad():
        system = newton_system(atoms, ridge)
        dual, converged, steps = _minimise(atoms, system, targets, penalty, ridge, start, tolerance)
    primal = (dual @ atoms.mT).sub_(penalty).relu_()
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
    penalty: Tensor,
    ridge: Tensor,
    start: Tensor,
    tolerance: float,
) -> tuple[Tensor, bool, int]:
    """Rows drop out as they converge, so the last steps are made on a handful."""
    result, dual, across = start.clone(), start, atoms.mT
    by_columns = across.contiguous().mT  # see `thin_product`
    rows = torch.arange(start.shape[1], device=start.device).expand(len(start), -1)
    check_every = 2 if start.device.type == "cpu" else 3  # only an accelerator waits to check
    for step in range(_MAX_STEPS):
        levels = dual.bmm(across).sub_(penalty)
        primal = levels.relu()
        gradient = primal.bmm(by_columns).sub_(targets).addcmul_(ridge, dual)
        unfinished = (gradient * gradient).sum(-1, keepdim=True) > tolerance**2
        if step % check_every == 1:
            put_rows(result, rows, dual)
            kept = open_rows(unfinished[..., 0])
            if kept.shape[1] == 0:
                return result, True, step
            if kept.shape[1] < 0.75 * rows.shape[1]:
                rows = rows.gather(1, kept)
                picked = flat_rows(kept, dual.shape[1])
                dual, gradient, unfinished, targets, penalty, levels = (
                    each.flatten(0, 1).index_select(0, picked).view(*kept.shape, -1)
                    for each in (dual, gradient, unfinished, targets, penalty, levels)
                )
                primal = levels.relu()
        support = primal.sign_()
        direction = system(support, gradient * unfinished).neg_()
        descent = (gradient * direction).sum(-1, True).abs_().add_(1e-30)
        length = _step_length(levels, support, direction.bmm(across), descent)
        dual = torch.addcmul(dual, length, direction)
    return result, False, _MAX_STEPS


def _step_length(levels: Tensor, support: Tensor, rates: Tensor, descent: Tensor) -> Tensor:
    """Newton's model misses the atoms that would enter the support, and so overshoots.

    Adding one such atom to the model gives its minimum in closed form. The shortest of these
    steps is nearly the exact line search, at no sort and no trial.
    """
    entering = rates.relu_().addcmul_(rates, support, value=-1)
    reach = torch.addcmul(descent, entering, levels, value=-1)
    return reach.div_(torch.addcmul(descent, entering, entering)).amin(-1, True).clamp_(max=1)
