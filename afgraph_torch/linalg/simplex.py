"""Projection onto the simplex, and accelerated projected gradient for the problem of Eq. 5."""

from typing import NamedTuple

import torch
from torch import Tensor

from .batches import open_rows, put_rows, take_rows

_CHECK_EVERY = 25
_FAR = 1e30
_STEP_GROWTH, _STEP_SHRINKAGE = (
    1.05,
    0.5,
)  # a row's step grows while it is safe, and shrinks when it is not


def simplex_level(values: Tensor, mask: Tensor) -> Tensor:
    """The t for which max(values - t, 0) sums to 1 over each row's real columns."""
    ordered = values.where(mask[:, None], -_FAR).sort(descending=True).values
    counts = torch.arange(1, values.shape[-1] + 1, dtype=values.dtype, device=values.device)
    return ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)


def project(values: Tensor, mask: Tensor) -> Tensor:
    """The nearest point of the simplex to each row of `(B, n, N)`; zero in columns of padding."""
    return (values - simplex_level(values, mask)).relu_() * mask[:, None]


class Quadratic(NamedTuple):
    """For each of n rows z on the simplex: z'Kz + alpha |z|^2 + 2 offset . z.

    Attributes:
        kernel: `(B, N, N)`.
        offset: `(B, n, N)`.
        mask: `(B, N)`, False for padding.
        factor: a narrow P with K = P P', if there is one; products by it are quicker.
    """

    kernel: Tensor
    offset: Tensor
    mask: Tensor
    alpha: float
    factor: Tensor | None = None

    def times_kernel(self, rows: Tensor) -> Tensor:
        return rows @ self.kernel if self.factor is None else rows @ self.factor @ self.factor.mT

    def gap(self, weights: Tensor, witness: Tensor | None = None) -> Tensor:
        """`(B, n)`: a bound on how far each row's objective is above its least value.

        The lower bound replaces the kernel term by its tangent at `witness`, which may be any
        matrix. Every term is a square or a product of positives, so nothing cancels.
        """
        free = (
            self.times_kernel(weights if witness is None else witness) + self.offset
        ) / -self.alpha
        free = free - simplex_level(free, self.mask)
        terms = self.alpha * ((weights - free.relu()).square() + 2 * weights * (-free).relu())
        if witness is not None:
            terms += self.times_kernel(weights - witness) * (weights - witness)
        return terms.where(self.mask[:, None], 0).sum(-1)


def projected_gradient(
    problem: Quadratic, start: Tensor, unfinished: Tensor, max_gap: float, max_steps: int
) -> tuple[Tensor, bool, int]:
    """FISTA with restarts (O'Donoghue and Candes 2015), until every row's gap is closed.

    Each row finds its own step length, since one with a small support can take long steps. Rows
    drop out as they finish, so the last steps are made on a handful.

    Args:
        start: `(B, N, N)`, a point of the simplex in each row.
        unfinished: `(B, N)`, the rows to solve.

    Returns:
        The weights, whether all gaps are under `max_gap`, and the steps made.
    """
    result, weights, ahead = start.clone(), start, start
    rows = torch.arange(start.shape[1], device=start.device).expand(len(start), -1)
    age, moving = torch.zeros_like(start[..., :1]), unfinished[..., None]
    rate = age + 1 / (problem.kernel.abs().sum(-1).amax(-1) + problem.alpha)[:, None, None]
    for step in range(max_steps):
        if step % _CHECK_EVERY == 0:
            moving = moving & (problem.gap(weights) > max_gap)[..., None]
            put_rows(result, rows, weights)
            kept = open_rows(moving[..., 0])
            if kept.shape[1] == 0:
                return result, True, step
            rows = rows.gather(1, kept)
            problem = problem._replace(offset=take_rows(problem.offset, kept))
            weights, ahead, age, rate, moving = (
                take_rows(each, kept) for each in (weights, ahead, age, rate, moving)
            )
        slope = problem.times_kernel(ahead).add_(problem.offset).add_(ahead, alpha=problem.alpha)
        trial = project(torch.addcmul(ahead, rate, slope, value=-1), problem.mask)
        change = trial - ahead
        bend = _dot(problem.times_kernel(change).add_(change, alpha=problem.alpha), change)
        safe = moving & (rate * bend <= _dot(change, change))
        stride = (trial - weights) * safe
        age = (age + safe) * (_dot(change, stride) >= 0)  # uphill: start afresh
        weights = trial.where(safe, weights)
        ahead = torch.addcmul(trial, age / (age + 3), stride).where(safe, ahead)
        rate = (
            (rate * _STEP_GROWTH).where(safe, rate * _STEP_SHRINKAGE).clamp_(max=1 / problem.alpha)
        )
    return put_rows(result, rows, weights), False, max_steps


def _dot(one: Tensor, other: Tensor) -> Tensor:
    return (one * other).sum(-1, keepdim=True)
