"""What it costs to merge two regions.

A region's totals are its area, its spectral embedding and, with the boundary model, its Lab,
edge probability and appearance. A border's are its length, its probability of being a true
boundary and, with the model, further cues.
"""

import numpy as np
from scipy.special import expit

from ..graphs.scene import Judge
from .agglomeration import Cost, Regions, mean_gaps
from .tcut import N_VECTORS

_TRAITS = 1 + N_VECTORS
_SIZE_BIAS = 0.45


def spectral_cost(regions: Regions) -> np.ndarray:
    """sqrt(ab / (a + b)) x squared embedding distance x (mean boundary probability)^2."""
    root = _spectral_root(regions)
    return root / (root + 1)


def learned_cost(judge: Judge) -> Cost:
    """The judge's odds of a true boundary, raised for large regions.

    The spectral cost keeps a say, since greedy merging seeks out the judge's rare mistakes.
    """

    def cost(regions: Regions) -> np.ndarray:
        logits = judge(describe_merges(regions)) + 0.5 * np.log(_spectral_root(regions) + 1e-9)
        strengths: np.ndarray = expit(
            (logits + _SIZE_BIAS * np.log(_joint_area(regions)) + 2.9) / 2
        )
        return strengths

    return cost


def _spectral_root(regions: Regions) -> np.ndarray:
    gaps = mean_gaps(regions.totals, regions.pairs, 1, _TRAITS)
    probability = regions.borders[:, 1] / regions.borders[:, 0]
    root: np.ndarray = np.sqrt(np.sqrt(_joint_area(regions)) * gaps) * probability
    return root


def describe_merges(regions: Regions) -> np.ndarray:
    """`(E, 24)` float32 numbers of about unit spread; the smaller region comes first."""
    totals, borders = regions.totals, regions.borders
    areas, lengths = totals[:, 0], borders[:, :1]
    swap = areas[regions.pairs[:, 0]] > areas[regions.pairs[:, 1]]
    pairs = np.where(swap[:, None], regions.pairs[:, ::-1], regions.pairs)
    perimeter, outline = (
        np.bincount(pairs.ravel(), borders[:, column].repeat(2))[pairs] for column in (0, 1)
    )
    traits = (totals[:, _TRAITS : _TRAITS + 4] / totals[:, :1])[pairs]
    columns = [
        borders[:, 1:] / lengths,
        np.log(lengths) - 4,
        (np.log(areas[pairs]) + 5) / 2,
        3 * lengths / perimeter,
        3 * outline / perimeter - 1,
        np.log1p(np.abs(traits[:, 0, :3] - traits[:, 1, :3])) - 1.5,
        10 * traits[..., 3] - 1,
        np.log(mean_gaps(totals, pairs, 1, _TRAITS) + 1e-3) / 2 - 2,
        np.log(mean_gaps(totals, pairs, _TRAITS + 4, totals.shape[1]) + 0.01) / 2,
        np.log(perimeter**2 / areas[pairs]) - 15.5,
        np.full(len(pairs), 10 * totals[:, _TRAITS + 3].sum() - 1),
    ]
    return np.column_stack(columns).astype(np.float32)


def _joint_area(regions: Regions) -> np.ndarray:
    """ab / (a + b), in shares of the picture."""
    inverse = 1 / regions.totals[:, 0]
    joint: np.ndarray = 1 / (inverse[regions.pairs[:, 0]] + inverse[regions.pairs[:, 1]])
    return joint
