"""Penalised multinomial logistic regression, for several weightings of the rows at once."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from .batches import from_float64, to_float64

_STEPS = 80
_BIAS_PENALTY = 1e-4  # keeps a bias finite where a class has no row


def softmax_regression(
    features: Tensor, classes: Tensor, weights: Tensor, count: int, penalties: Tensor
) -> Tensor:
    """Fit F models, and return their `(F, D + 1, count)` coefficients, with the biases last.

    Each step is Newton's with Boehning's (1992) bound in place of the Hessian, so one inverse
    serves all steps and none waits for the device. Nesterov's momentum makes up for the bound.

    Args:
        features: `(n, D)`.
        classes: `(n,)` below `count`.
        weights: `(F, n)` of the rows, for each model.
        penalties: `(F, D)` factors of half the squared coefficients.
    """
    table, targets = pad(features, (0, 1), value=1), one_hot(classes, count).to(features.dtype)
    weights = (weights / weights.sum(1, keepdim=True))[..., None]
    penalties = pad(penalties, (0, 1), value=_BIAS_PENALTY)
    bounds = torch.stack([table.T @ (table * each) for each in weights]) / 2
    bounds += penalties.diag_embed()
    inverses = from_float64(torch.linalg.inv_ex(to_float64(bounds)).inverse, features)
    found = ahead = features.new_zeros(len(weights), table.shape[1], count)
    for step in range(_STEPS):
        errors = ((table @ ahead).softmax(2) - targets) * weights
        found, before = ahead - inverses @ (table.T @ errors + penalties[..., None] * ahead), found
        ahead = found + step / (step + 3) * (found - before)
    return found
