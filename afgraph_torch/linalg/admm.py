"""ADMM (Boyd et al. 2011) for the problem of Eq. 5: a starting point for kernels of any rank."""

import torch
from torch import Tensor

from .simplex import duality_gap

_CHECK_EVERY = 25
_MAX_STEPS = 5000
_RELAXATION = 1.8


class SimplexAdmm:
    """Alternates an exact solve on the plane sum z = 1 with clipping at zero.

    Each row has a penalty of its own, which balances its two residuals.

    Attributes:
        spectrum, basis: the rising eigenvalues and the eigenvectors of the centred kernel.
    """

    def __init__(self, kernel: Tensor, mask: Tensor, alpha: float) -> None:
        self.kernel, self.mask, self.alpha = kernel, mask, alpha
        self.pairs = (mask[:, None] & mask[..., None]).to(kernel.dtype)
        self.level = self.pairs / self.pairs.sum(-1, keepdim=True).clamp(min=1)
        identity = torch.eye(mask.shape[1], dtype=kernel.dtype, device=kernel.device)
        self.centring = identity * self.pairs - self.level
        self.centred = self.centring @ kernel @ self.centring
        spectrum, self.basis = torch.linalg.eigh(self.centred + identity)  # never nearly zero
        self.spectrum = (spectrum - 1).relu()
        self.state = identity * self.pairs  # the clipped iterate plus the scaled multiplier
        self.penalty = torch.full_like(kernel[..., :1], 30 * alpha)

    def solve(self, cost: Tensor, max_gap: float) -> tuple[Tensor, Tensor, int]:
        """Weights on the simplex, the witness of their duality gap, and the steps made."""
        into = self.centring @ self.basis
        pull = (self.centred - cost / 2) @ into
        for step in range(_CHECK_EVERY, _MAX_STEPS + 1, _CHECK_EVERY):
            inverse = 1 / (self.spectrum[:, None] + self.alpha + self.penalty)
            fixed, gain = pull * inverse, self.penalty * inverse
            for _ in range(_CHECK_EVERY):
                before = self.state.relu()
                modes = torch.addcmul(fixed, self.state.abs() @ into, gain)
                smooth = torch.baddbmm(self.level, modes, into.mT)
                self.state.add_(smooth - before, alpha=_RELAXATION)
            clipped = self.state.relu() * self.pairs
            weights = clipped / clipped.sum(-1, keepdim=True).clamp(min=1e-30)
            gap = duality_gap(self.kernel, cost, self.mask, self.alpha, weights, smooth)
            if not (gap > max_gap).any():
                break
            self._balance(smooth - clipped, clipped - before)
        return weights, smooth, step

    def _balance(self, infeasible: Tensor, moved: Tensor) -> None:
        ratio = (infeasible.norm(dim=-1) + 1e-14) / (moved.norm(dim=-1) + 1e-14)
        penalty = (self.penalty * ratio.sqrt().clamp(0.5, 2)[..., None]).clamp(self.alpha, 1)
        self.state = self.state.where(self.state > 0, self.state * self.penalty / penalty)
        self.penalty = penalty
