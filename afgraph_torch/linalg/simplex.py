"""The threshold of a projection onto the simplex, and the problem of Eq. 5 with its duality gap."""

from typing import NamedTuple

import torch
from torch import Tensor

_FAR = 1e30


def simplex_level(values: Tensor, mask: Tensor) -> Tensor:
    """The t for which max(values - t, 0) sums to 1 over each row's real columns."""
    ordered = values.where(mask[:, None], -_FAR).sort(descending=True).values
    counts = torch.arange(1, values.shape[-1] + 1, dtype=values.dtype, device=values.device)
    return ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)


class Quadratic(NamedTuple):
    """The objective z'Kz + alpha |z|^2 + 2 offset . z, for each of n rows z on the simplex.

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
