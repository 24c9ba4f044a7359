"""The hierarchy of `objects`: cells into objects, whatever their size; then objects into groups."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...kernels.jit import kernel
from ...partition.agglomeration import Cost, Regions
from ...partition.cell_statistics import CellStatistics, statistics_on_host
from ...partition.trees import Agglomeration
from ...superpixels.batch import CellBatch
from ..base import ClassifierModule
from ..layers import HostPerceptron
from .merge_costs import APPEARANCE, AREA, ENERGY, LAB, grouping_cost, merge_cost

THRESHOLD = 0.6  # above 0.5, since a false merge has twice the weight in the loss

# The most certain merges go first, since each gives the classifier better features for the rest.
LEVELS = (0.01, 0.02, 0.04, 0.06, 0.09, 0.12, 0.16, 0.2, 0.24, 0.28, 0.32, 0.36, 0.4, 0.44, 0.47)


class ObjectMerging(NamedTuple):
    """The `MergeCriterion` of `objects`. It needs no eigenvectors.

    Attributes:
        cues: `(E, F)` means along each border between cells.
        cell_features: `(B, C, D)` means over each cell.
        zooms: each image's pixels to one of its working copy, in which sizes are counted.
    """

    cues: Tensor
    cell_features: Tensor
    merge_classifier: ClassifierModule
    grouping_classifier: ClassifierModule
    zooms: Sequence[float]
    threshold: float = THRESHOLD
    eigenvectors: None = None

    def start(self, cells: CellBatch, embedding: Tensor | None) -> list[Agglomeration]:
        rounds = [
            partial(_merge_into_objects, self.merge_classifier.on_host(), self.threshold),
            partial(_merge_into_groups, self.grouping_classifier.on_host(), self.threshold),
        ]
        tables = statistics_on_host(self.cell_features, self.cues, cells)
        return [
            Agglomeration(partial(_regions_of, own, zoom), rounds)
            for own, zoom in zip(tables, self.zooms, strict=True)
        ]


def _regions_of(cells: CellStatistics, zoom: float) -> Regions:
    """Make each cell a region of its own."""
    means, cues = cells.means.astype(np.float32), cells.cues.astype(np.float32)
    totals, borders = _sums_of(means, cells.areas / zoom, cues, cells.lengths / zoom**0.5)
    return Regions(totals, cells.pairs, borders)


@kernel
def _sums_of(
    means: np.ndarray, areas: np.ndarray, cues: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    totals = np.empty((len(areas), LAB + means.shape[1]))
    for cell in range(len(areas)):
        energy = 0.0
        for column in range(LAB, totals.shape[1]):
            mean = np.float64(means[cell, column - LAB])
            totals[cell, column] = mean * areas[cell]
            energy += mean * mean * (column >= APPEARANCE)
        totals[cell, AREA], totals[cell, ENERGY] = areas[cell], energy * areas[cell]
    borders = np.empty((len(lengths), 1 + cues.shape[1]))
    for e in range(len(lengths)):
        borders[e, 0] = lengths[e]
        for column in range(cues.shape[1]):
            borders[e, 1 + column] = cues[e, column] * lengths[e]
    return totals, borders


def merge_to_threshold(regions: Regions, cost: Cost, threshold: float) -> None:
    """Merge until every border is stronger than `threshold`."""
    regions.merge_by_levels(cost, [*(level for level in LEVELS if level < threshold), threshold])


def _merge_into_objects(classifier: HostPerceptron, threshold: float, regions: Regions) -> None:
    merge_to_threshold(regions, merge_cost(classifier), threshold)


def _merge_into_groups(classifier: HostPerceptron, threshold: float, regions: Regions) -> None:
    regions.merge_down(grouping_cost(classifier, threshold), 1)
