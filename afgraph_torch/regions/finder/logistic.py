"""Logistic regression with an L2 penalty, by Newton's method. Its tables are small."""

import numpy as np

from ...models.layers import sigmoid

_STEPS = 6
_BIAS_PENALTY = 1e-4  # keeps the bias finite where all targets are alike


def fit_logistic(
    features: np.ndarray, targets: np.ndarray, weights: np.ndarray, penalty: float
) -> np.ndarray:
    """`(D + 1,)` coefficients for `logits`. The penalty is on those of standardised features.

    Args:
        features: `(n, D)`.
        targets: `(n,)` probabilities.
        weights: `(n,)` of the samples in the loss.
    """
    centre, spread = features.mean(0), features.std(0) + 1e-3
    table = np.column_stack([(features - centre) / spread, np.ones(len(features), np.float32)])
    weights, own = weights / weights.sum(), np.zeros(table.shape[1])
    penalties = np.append(np.full(len(centre), penalty), _BIAS_PENALTY)
    for _ in range(_STEPS):
        predicted = sigmoid(table @ own.astype(np.float32))
        curvatures = (weights * predicted * (1 - predicted)).astype(np.float32)
        hessian = (table.T * curvatures) @ table + np.diag(penalties)
        errors = (weights * (predicted - targets)).astype(np.float32)
        own -= np.linalg.solve(hessian, errors @ table + penalties * own)
    slopes = own[:-1] / spread
    return np.append(slopes, own[-1] - slopes @ centre).astype(np.float32)


def logits(coefficients: np.ndarray, features: np.ndarray) -> np.ndarray:
    """`(n,)` for `(D + 1,)` coefficients, and `(n, K)` for `(D + 1, K)`."""
    return np.asarray(features @ coefficients[:-1] + coefficients[-1])


def balanced(weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Move the weights halfway towards giving both outcomes the same total."""
    share = np.clip(weights @ targets / weights.sum(), 0.02, 0.98)
    return np.asarray(weights * np.sqrt(targets / share + (1 - targets) / (1 - share)))
