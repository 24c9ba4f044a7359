"""How far an image's result is to be doubted, from 0 to 1; and what is unusual about it."""

import numpy as np

NEAR_MISS = 0.2  # the least score at which a rejected region may be a missed object

_SPREAD_WEIGHT = 0.05  # both were chosen on training images
_UNUSUAL = 3.5  # robust standard deviations from the median (Iglewicz and Hoaglin 1993)
_MIN_DEVIATION, _MIN_IMAGES = 0.1, 5


def doubt_of_objects(scores: np.ndarray, areas: np.ndarray, near_misses: float) -> float:
    """Return one minus the expected F1 score, raised if the objects differ much in size.

    Args:
        scores, areas: `(N,)` of the objects that were found.
        near_misses: the sum of the scores between `NEAR_MISS` and the finder's threshold.
    """
    if not len(scores):
        return 1.0
    expected_f1 = 2 * scores.sum() / (len(scores) + scores.sum() + near_misses)
    spread = np.log(areas).std() if len(areas) > 1 else 1
    return float(min(1 - expected_f1 + _SPREAD_WEIGHT * spread, 1))


def doubt_of_classes(probabilities: np.ndarray, areas: np.ndarray) -> float:
    """Return the expected share of wrong pixels, from the classes' mean `(K,)` probabilities."""
    return float(1 - np.average(probabilities, weights=areas)) if len(areas) else 1.0


def outlier_scores(values: np.ndarray) -> np.ndarray:
    """Rate `(n,)` positive values on a log scale. Beyond -1 or 1 is unusual, and NaN gets 0."""
    logs = np.log(values)
    if np.isfinite(logs).sum() < _MIN_IMAGES:
        return np.zeros(len(values))
    offsets = logs - np.nanmedian(logs)
    deviation = max(1.4826 * np.nanmedian(abs(offsets)), _MIN_DEVIATION)
    return np.asarray(np.nan_to_num(offsets / deviation / _UNUSUAL))
