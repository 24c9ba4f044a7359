"""Conjugate gradients, for the linear systems of implicit differentiation."""

from collections.abc import Callable

import torch
from torch import Tensor


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    rhs: Tensor,
    dim: int,
    tolerance: float,
    max_steps: int,
    check_every: int = 4,
) -> Tensor:
    """Solve one positive semi-definite system along `dim` for every other index of `rhs`.

    Stops when each residual is under `tolerance` times its right-hand side. Stopping at
    `max_steps` leaves out only the nearly singular directions, which smooths the answer. A
    system that turns out not to be definite stops where it is, since it would diverge.
    """
    tiny = torch.finfo(rhs.dtype).tiny
    scale = rhs.abs().amax(dim, keepdim=True).clamp(min=tiny)
    residual = rhs / scale
    solution, direction = torch.zeros_like(rhs), residual.clone()
    energy = residual.square().sum(dim, keepdim=True)
    goal = energy * tolerance**2
    moving = energy > goal
    for step in range(max_steps):
        if step % check_every == 0 and not moving.any():
            break
        product = apply(direction)
        curvature = (direction * product).sum(dim, keepdim=True)
        moving = moving & (curvature > tiny)
        length = torch.where(moving, energy / curvature, 0)
        solution.addcmul_(length, direction)
        residual.addcmul_(length, product, value=-1)
        energy, previous = residual.square().sum(dim, keepdim=True), energy
        moving = moving & (energy > goal)
        direction = torch.addcmul(residual, torch.where(moving, energy / previous, 0), direction)
    return solution * scale
