"""How well each threshold cuts a hierarchy."""

import numpy as np

from ..metrics.regions import count_pairs, region_scores
from ..partition.trees import Tree
from .region_labels import LabelCounts

THRESHOLDS = np.arange(0.3, 0.8, 0.01)

_VOI_WEIGHT = 0.25  # puts it on the scale of the other two scores
_TOLERANCE = 0.003  # a share of the best score, within which thresholds count as equal


def threshold_scores(tree: Tree, label_counts: LabelCounts) -> np.ndarray:
    """Compute PRI + covering - VoI / 4 at each threshold, averaged over the annotators."""
    tables = [table.tocoo() for table in label_counts if table.nnz]
    counts = [tree.count_above(threshold) for threshold in THRESHOLDS]
    by_count = dict.fromkeys(counts, 0.0)
    for count in by_count:
        labels = tree.cut(count).astype(np.int64)
        for table in tables:
            pri, voi, _, covering = region_scores(
                *count_pairs(labels[table.row], table.col, table.data)
            )
            by_count[count] += (pri + covering - _VOI_WEIGHT * voi) / len(tables)
    return np.array([by_count[count] for count in counts])


def best_threshold(total: np.ndarray) -> float:
    """The median of those that score about equally well. Which is highest is a matter of chance."""
    good = THRESHOLDS[total >= total.max() - _TOLERANCE * abs(total.max())]
    return float(good[(len(good) - 1) // 2])
