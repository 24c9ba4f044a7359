"""The hierarchy of `objects`: cells into objects, whatever their size; then objects into groups."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...partition.agglomeration import Cost, Regions
from ...partition.cell_statistics import CellStatistics, statistics_on_host
from ...partition.trees import Agglomeration
from ...superpixels.batch import CellBatch
from ..base import ClassifierModule, MergeClassifier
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
    """Each cell as a region of its own."""
    totals = np.empty((len(cells.areas), LAB + cells.means.shape[1]))
    totals[:, AREA], totals[:, LAB:] = 1, cells.means
    totals[:, ENERGY] = np.square(totals[:, APPEARANCE:]).sum(1)
    borders = np.column_stack([np.ones(len(cells.cues)), cells.cues])
    totals *= (cells.areas / zoom)[:, None]
    borders *= (cells.lengths / zoom**0.5)[:, None]
    return Regions(totals, cells.pairs, borders)


def merge_to_threshold(regions: Regions, cost: Cost, threshold: float) -> None:
    """Merge until every border is stronger than `threshold`."""
    strengths = cost(regions)
    for level in LEVELS:
        if level < threshold and regions.merge_under(strengths, level):
            strengths = cost(regions)
    while regions.merge_under(strengths, threshold):
        strengths = cost(regions)


def _merge_into_objects(classifier: MergeClassifier, threshold: float, regions: Regions) -> None:
    merge_to_threshold(regions, merge_cost(classifier), threshold)


def _merge_into_groups(classifier: MergeClassifier, threshold: float, regions: Regions) -> None:
    regions.merge_down(grouping_cost(classifier, threshold), 1)
