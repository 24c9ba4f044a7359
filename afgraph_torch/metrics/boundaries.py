"""The Berkeley benchmark's precision and recall of boundaries (Martin, Fowlkes and Malik 2004)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from ..api.hints import Array, Maps
from ..images.holes import fill_masked
from .regions import as_label_map, as_truths

_REACH = 0.0075  # of the diagonal
_UNMATCHED = 100  # the cost of a pixel without a partner, in reaches


def evaluate_boundaries(labels: Array, ground_truths: Maps) -> dict[str, float]:
    """Match the boundary pixels of `(H, W)` labels, one to one, with each annotator's.

    Partners lie within 0.75% of the diagonal, as in the Berkeley benchmark.

    Args:
        labels: integers.
        ground_truths: as for `evaluate`.

    Returns:
        `precision`, the share of our pixels with a partner from any annotator; `recall`, the share
        of all theirs with one; and `f`, the harmonic mean of the two.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> thirds = torch.arange(30).expand(20, 30) // 10
        >>> scores = af.metrics.evaluate_boundaries(thirds.clamp(max=1), thirds)
        >>> scores["precision"], scores["recall"]
        (1.0, 0.5)
    """
    return boundary_scores(match_counts(labels, ground_truths))


def match_counts(labels: Array, ground_truths: Maps) -> list[int]:
    """Our matched pixels, and all ours; their matched pixels, and all theirs."""
    labels = as_label_map(labels, "labels")
    truths, reach = as_truths(ground_truths, labels.shape), _REACH * math.hypot(*labels.shape)
    known = (labels >= 0) & np.any([truth >= 0 for truth in truths], 0)
    ours = np.argwhere(outline(labels) & known)
    matched, recalled, total = np.zeros(len(ours), bool), 0, 0
    for truth in truths:
        theirs = np.argwhere(outline(truth) & known)
        partners = _partners(theirs, ours, reach)
        matched[partners] = True
        recalled, total = recalled + len(partners), total + len(theirs)
    return [int(matched.sum()), len(ours), recalled, total]


def boundary_scores(counts: Sequence[int]) -> dict[str, float]:
    """Turn counts of matched pixels into scores.

    With no boundary, there is none that is wrong or missed.
    """
    precision, recall = (counts[n] / counts[n + 1] if counts[n + 1] else 1.0 for n in (0, 2))
    f = 2 * precision * recall / (precision + recall or 1)
    return {"precision": precision, "recall": recall, "f": f}


def outline(labels: np.ndarray) -> np.ndarray:
    """One pixel wide: where a pixel differs from one to its right, below, or both."""
    wide = np.pad(fill_masked(labels), (0, 1), "edge")
    own = wide[:-1, :-1]
    return _thinned((own != wide[1:, :-1]) | (own != wide[:-1, 1:]) | (own != wide[1:, 1:]))


def _thinned(line: np.ndarray) -> np.ndarray:
    """Thin lines by the two alternating passes of Guo and Hall (1989)."""
    wide = np.pad(line, 1)
    around = np.array([(0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1)])
    while True:
        before = wide.sum()
        for turn in (0, 4):
            y, x = np.nonzero(wide)
            ring = np.roll(wide[y + around[:, :1], x + around[:, 1:]], -turn, 0)
            sides, corners, next_sides = ring[::2], ring[1::2], np.roll(ring[::2], -1, 0)
            simple = (~sides & (corners | next_sides)).sum(0) == 1
            company = np.minimum((sides | corners).sum(0), (corners | next_sides).sum(0))
            spare = simple & (company >= 2) & (company <= 3)
            spare &= ~((ring[1] | ring[2] | ~ring[7]) & ring[0])
            wide[y[spare], x[spare]] = False
        if wide.sum() == before:
            return wide[1:-1, 1:-1]


def _partners(theirs: np.ndarray, ours: np.ndarray, reach: float) -> np.ndarray:
    """The places among `ours` that get a partner, in the matching of least total distance."""
    if not (len(ours) and len(theirs)):
        return np.zeros(0, int)
    near = KDTree(theirs).sparse_distance_matrix(KDTree(ours), reach, output_type="ndarray")
    steps = 1 + np.rint(100 * near["v"])  # whole numbers, on which the solver always ends
    costs = csr_array(
        (steps, (near["i"].astype(np.int32), near["j"].astype(np.int32))), (len(theirs), len(ours))
    )
    alone = eye_array(len(theirs)) * round(100 * _UNMATCHED * (reach + 1))
    partners = min_weight_full_bipartite_matching(hstack([costs, alone], "csr"))[1]
    return np.asarray(partners[partners < len(ours)])
