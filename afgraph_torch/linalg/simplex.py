"""Projection onto the simplex, and accelerated projected gradient for the problem of Eq. 5."""

import torch
from torch import Tensor

_CHECK_EVERY = 25
_FAR = 1e30


def simplex_level(values: Tensor, mask: Tensor) -> Tensor:
    """The t for which max(values - t, 0) sums to 1 over each row's real columns."""
    ordered = values.where(mask[:, None], -_FAR).sort(descending=True).values
    counts = torch.arange(1, values.shape[-1] + 1, dtype=values.dtype, device=values.device)
    return ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)


def project(values: Tensor, mask: Tensor) -> Tensor:
    """The nearest point of the simplex to each row of `(B, N, N)`; zero for padding."""
    return (values - simplex_level(values, mask)).relu_() * (mask[:, None] & mask[..., None])


def duality_gap(
    kernel: Tensor, cost: Tensor, mask: Tensor, alpha: float, weights: Tensor, witness: Tensor
) -> Tensor:
    """`(B, N)`: a bound on how far each row's objective is above its least value.

    The lower bound replaces the kernel term by its tangent at `witness`, which may be any
    matrix. Every term is a square or a product of positives, so nothing cancels.
    """
    free = (kernel - witness @ kernel - cost / 2) / alpha
    free = free - simplex_level(free, mask)
    apart = weights - witness
    ridge = (weights - free.relu()).square() + 2 * weights * (-free).relu()
    terms = (apart @ kernel) * apart + alpha * ridge
    return terms.where(mask[:, None] & mask[..., None], 0).sum(-1)


def projected_gradient(
    kernel: Tensor,
    cost: Tensor,
    mask: Tensor,
    alpha: float,
    weights: Tensor,
    gap: Tensor,
    max_gap: float,
    max_steps: int = 500,
) -> tuple[Tensor, bool, int]:
    """FISTA with restarts (O'Donoghue and Candes 2015), until every row's gap is closed.

    Args:
        weights: `(B, N, N)`, the start.
        gap: `(B, N)`, the start's duality gap.

    Returns:
        The weights, whether all gaps are under `max_gap`, and the steps made.
    """
    rate = 1 / (kernel.abs().sum(-1).amax(-1) + alpha)[:, None, None]
    offset, ahead, age = cost / 2 - kernel, weights, torch.zeros_like(weights[..., :1])
    for step in range(max_steps):
        if step % _CHECK_EVERY == 0:
            if step:
                gap = gap.minimum(duality_gap(kernel, cost, mask, alpha, weights, weights))
            moving = (gap > max_gap)[..., None]
            if not moving.any():
                return weights, True, step
        slope = torch.baddbmm(ahead, ahead, kernel, beta=alpha) + offset
        moved = project(ahead - rate * slope, mask).where(moving, weights)
        stride = moved - weights
        age = (age + 1) * (((ahead - moved) * stride).sum(-1, keepdim=True) <= 0)
        weights, ahead = moved, moved + age / (age + 3) * stride
    return weights, False, max_steps
