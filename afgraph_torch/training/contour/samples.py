"""The training samples of two classifiers: of touching superpixels, and of merging regions."""

from collections.abc import Iterator

import numpy as np

from ...engine.transfers import download
from ...graphs.stage import ImageBatch
from ...models.contour.merging import SECOND_ROUND, describe_merges
from ...models.contour.model import ContourModel
from ...models.contour.pairs import border_and_cell_features, describe_pairs
from ...partition.agglomeration import Cost, Regions
from ...partition.spectral_merging import AREA
from ...superpixels.cells import Cells
from ..region_labels import LabelCounts, TrainingSamples, boundary_targets

# The numbers of regions at which samples are taken.
_LEVELS = (SECOND_ROUND, 120, 70, 45, 30, 20, 14, 10, 7, 5, 3)


def describe_all_pairs(model: ContourModel, batch: ImageBatch) -> list[tuple[np.ndarray, ...]]:
    """Give the pair classifier's input for each edge of each image, and the edges' lengths."""
    ends = np.cumsum([len(cells.edges) for cells in batch.cells.images])[:-1]
    cues, cell_features = border_and_cell_features(model.statistics(batch), batch)
    tables = download(*describe_pairs(cues, cell_features, batch))
    return list(zip(*(np.split(table, ends) for table in tables), strict=True))


def pair_samples(
    cells: Cells, label_counts: LabelCounts, features: np.ndarray, lengths: np.ndarray
) -> TrainingSamples:
    """Every pair of touching superpixels in one image, weighted by its border's length."""
    targets, known = boundary_targets(label_counts, cells.members.numpy(), cells.edges.numpy())
    return TrainingSamples(features, targets, known * lengths)


def merge_samples(
    regions: Regions, label_counts: LabelCounts, cost: Cost
) -> Iterator[TrainingSamples]:
    """The pairs of regions that merging by `cost` meets on its way down."""
    for level in _LEVELS:
        regions.merge_down(cost, level)
        if len(regions.pairs):
            targets, known = boundary_targets(label_counts, regions.owners[:, None], regions.pairs)
            smaller = regions.totals[regions.pairs, AREA].min(1)
            yield TrainingSamples(describe_merges(regions), targets, known * np.sqrt(smaller))
