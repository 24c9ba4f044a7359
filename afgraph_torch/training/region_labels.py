"""The ground truth of cells and of regions, from which a classifier's targets are made."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from ..superpixels.cells import Cells

LabelCounts = list[csr_array]
"""For each annotator, `(C, S)`: how many pixels of each cell lie in each labelled segment."""


class TrainingSamples(NamedTuple):
    """Pairs of touching regions; or single regions, for the ranker.

    Attributes:
        features: `(E, F)` inputs of the classifier.
        targets: `(E,)` probabilities of a true boundary between the two, or scores to predict.
        weights: `(E,)` of the pairs in the loss.
    """

    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def count_labels(cells: Cells, truths: Tensor) -> LabelCounts:
    label_counts = []
    for truth in truths.numpy():
        known = truth >= 0
        segments = np.unique(truth[known], return_inverse=True)[1]
        shape = (len(cells.areas), segments.max(initial=0) + 1)
        label_counts.append(
            csr_array((np.ones(len(segments)), (cells.pixels.numpy()[known], segments)), shape)
        )
    return label_counts


def boundary_targets(
    label_counts: LabelCounts, owners: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the share of annotators whose main segment differs between the regions of each pair.

    Also returns whether any annotator labelled both.

    Args:
        owners: `(C, S)` the regions that each cell is part of, at each of S scales.
    """
    cells = np.arange(len(owners)).repeat(owners.shape[1])
    membership = csr_array((np.ones(owners.size), (owners.ravel(), cells)))
    differs, known = np.zeros((2, len(pairs)), np.float32)
    for table in label_counts:
        counts = (membership @ table).toarray()
        main, both = counts.argmax(1)[pairs], counts.any(1)[pairs].all(1)
        differs += both & (main[:, 0] != main[:, 1])
        known += both
    return differs / known.clip(1), known > 0
