"""What it costs to merge two regions."""

from typing import NamedTuple

import numpy as np

from ..graphs.scene import Judge
from ..kernels.jit import kernel
from .agglomeration import Cost, Regions
from .tcut import N_VECTORS

# The columns of a region's totals. Those after the embedding come from a boundary model.
AREA, EMBEDDING, LAB = 0, 1, 1 + N_VECTORS
EDGINESS, APPEARANCE = LAB + 3, LAB + 4

# The columns of a border's sums. The cues come from a boundary model.
LENGTH, PROBABILITY, N_CUES = 0, 1, 6

# What joins the judge's logit: the log spectral cost, the log size of the pair, and a constant.
_SPECTRAL_SAY, _SIZE_BIAS, _OFFSET = 0.5, 0.45, 2.9


class MergeFeatures(NamedTuple):
    """What the merge judge is shown of two regions, in order: where each group starts.

    Each is shifted and scaled to about unit spread. Of a pair, the smaller region's is first.
    """

    border_means: int = 0  # of the probability of a true boundary, and of the six cues
    log_length: int = 7
    log_areas: int = 8
    shares_of_perimeters: int = 10
    outline_probabilities: int = 12
    log_lab_gaps: int = 14
    edginess: int = 17
    log_embedding_gap: int = 19
    log_appearance_gap: int = 20
    log_raggedness: int = 21
    picture_edginess: int = 23
    total: int = 24


_AT = MergeFeatures()


def spectral_cost(regions: Regions) -> np.ndarray:
    """sqrt(ab / (a + b)) x squared embedding distance x (mean boundary probability)^2."""
    root = _spectral_roots(regions.totals, regions.pairs, regions.borders)
    return root / (root + 1)


def learned_cost(judge: Judge) -> Cost:
    """The judge's odds of a true boundary, raised for large regions.

    The spectral cost keeps a say, since greedy merging seeks out the judge's rare mistakes.
    """

    def cost(regions: Regions) -> np.ndarray:
        verdicts = judge(describe_merges(regions))
        return _blended(verdicts, regions.totals, regions.pairs, regions.borders)

    return cost


def describe_merges(regions: Regions) -> np.ndarray:
    """`(E, 24)` float32; see `MergeFeatures`."""
    return _describe(regions.totals, regions.pairs, regions.borders)


@kernel
def _blended(
    verdicts: np.ndarray, totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray
) -> np.ndarray:
    strengths = _spectral_roots(totals, pairs, borders)
    for e in range(len(pairs)):
        size = np.log(_joint_area(totals, pairs[e, 0], pairs[e, 1]))
        spectral = np.log(strengths[e] + 1e-9)
        logit = verdicts[e] + _SPECTRAL_SAY * spectral + _SIZE_BIAS * size + _OFFSET
        strengths[e] = 1 / (1 + np.exp(-logit / 2))
    return strengths


@kernel
def _spectral_roots(totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray) -> np.ndarray:
    roots = _mean_gaps(totals, pairs, EMBEDDING, LAB)
    for e in range(len(pairs)):
        joint = _joint_area(totals, pairs[e, 0], pairs[e, 1])
        probability = borders[e, PROBABILITY] / borders[e, LENGTH]
        roots[e] = np.sqrt(np.sqrt(joint) * roots[e]) * probability
    return roots


@kernel
def _joint_area(totals: np.ndarray, one: int, other: int) -> float:
    """ab / (a + b), in shares of the picture."""
    joint: float = 1 / (1 / totals[one, AREA] + 1 / totals[other, AREA])
    return joint


@kernel
def _mean_gaps(totals: np.ndarray, pairs: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Each pair's squared distance between the means of those columns."""
    gaps = np.empty(len(pairs))
    for e in range(len(pairs)):
        one, other = np.uint32(pairs[e, 0]), np.uint32(pairs[e, 1])
        scale, other_scale, gap = 1 / totals[one, AREA], 1 / totals[other, AREA], 0.0
        for column in range(np.uint32(first), np.uint32(stop)):
            gap += (totals[one, column] * scale - totals[other, column] * other_scale) ** 2
        gaps[e] = gap
    return gaps


@kernel
def _describe(totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray) -> np.ndarray:
    perimeters, outlines = np.zeros(len(totals)), np.zeros(len(totals))
    for e in range(len(pairs)):
        for side in range(2):
            perimeters[pairs[e, side]] += borders[e, LENGTH]
            outlines[pairs[e, side]] += borders[e, PROBABILITY]
    areas = totals[:, AREA]
    log_areas, log_raggedness = np.log(areas), np.log(perimeters**2 / areas)
    embedding_gaps = _mean_gaps(totals, pairs, EMBEDDING, LAB)
    appearance_gaps = _mean_gaps(totals, pairs, APPEARANCE, totals.shape[1])

    out = np.empty((len(pairs), _AT.total), np.float32)
    out[:, _AT.picture_edginess] = 10 * totals[:, EDGINESS].sum() - 1
    for e in range(len(pairs)):
        one, other, length = pairs[e, 0], pairs[e, 1], borders[e, LENGTH]
        one, other = (other, one) if areas[one] > areas[other] else (one, other)
        for cue in range(1 + N_CUES):
            out[e, _AT.border_means + cue] = borders[e, PROBABILITY + cue] / length
        out[e, _AT.log_length] = np.log(length) - 4
        for side, region in enumerate((one, other)):
            out[e, _AT.log_areas + side] = (log_areas[region] + 5) / 2
            out[e, _AT.shares_of_perimeters + side] = 3 * length / perimeters[region]
            out[e, _AT.outline_probabilities + side] = 3 * outlines[region] / perimeters[region] - 1
            out[e, _AT.edginess + side] = 10 * totals[region, EDGINESS] / areas[region] - 1
            out[e, _AT.log_raggedness + side] = log_raggedness[region] - 15.5
        for c in range(3):
            gap = totals[one, LAB + c] / areas[one] - totals[other, LAB + c] / areas[other]
            out[e, _AT.log_lab_gaps + c] = np.log1p(abs(gap)) - 1.5
        out[e, _AT.log_embedding_gap] = np.log(embedding_gaps[e] + 1e-3) / 2 - 2
        out[e, _AT.log_appearance_gap] = np.log(appearance_gaps[e] + 0.01) / 2
    return out
