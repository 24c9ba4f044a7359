"""The pair classifier's input features for two touching superpixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...graphs.features import by_id, ends
from ...graphs.stage import BoundaryStatistics, ImageBatch
from ...linalg.batches import safe_norm
from ..base import scale_means

N_PAIR_FEATURES = 17

_TINY = 0.01  # keeps a logarithm finite


class PairFeatures(NamedTuple):
    """Groups of columns, with a row for each pair, in the order that the classifier reads them.

    The bare offsets and factors in `describe_pairs` bring each to a mean of about 0 and a standard
    deviation of about 1 on BSDS500. Fitted weights depend on them.
    """

    border_cues: Tensor  # 6; see `border_and_cell_features`
    log_feature_gap: Tensor  # against the mean at its scale
    log_edge_probability: Tensor  # likewise
    log_usual_probability: Tensor  # that mean
    log_lab_gaps: Tensor  # 3
    log_appearance_gap: Tensor
    edge_density: Tensor  # the edge probability inside the two
    log_length: Tensor
    log_areas: Tensor  # 2, the smaller first


def border_and_cell_features(
    statistics: BoundaryStatistics, batch: ImageBatch
) -> tuple[Tensor, Tensor]:
    """What both classifiers' inputs are made from.

    Returns:
        `(E, 6)` for each border between cells: the edge maps' means, then its share of scales.
        `(B, C, 3 + 1 + D)` for each cell: its Lab, edge probability and appearance.
    """
    drawn = batch.cells.border_means(statistics.borders.new_ones(batch.cells.edges.shape[1]))
    cues = torch.cat([statistics.borders, drawn[:, None]], 1)
    return cues, torch.cat([batch.colours, statistics.cells], -1)


def describe_pairs(
    border_cues: Tensor, cell_features: Tensor, batch: ImageBatch
) -> tuple[Tensor, Tensor]:
    """`(M, 17)` `PairFeatures` side by side, and the `(M,)` lengths of the pairs' borders."""
    cells, nodes = batch.cells, batch.nodes
    pieces = cells.border_lengths[:, None]
    totals = cells.sum_into_edges(torch.cat([border_cues * pieces, pieces], 1))
    sums, lengths = totals.tensor_split([-1], 1)
    cues = sums / lengths
    probability = cues[:, :1] + _TINY

    features = by_id(nodes.features, nodes, cells.size)
    feature_gap = safe_norm(torch.sub(*ends(features, cells.edges)))[:, None] + _TINY
    usual_gap, usual_probability = scale_means([feature_gap, probability], cells)

    one, other = ends(cells.mean_into_nodes(cell_features), cells.edges)
    lab_gaps, _, appearance_gaps = _split_cell_features(one - other)
    _, edge_density, _ = _split_cell_features(one + other)
    areas = cells.node_areas[cells.edges] / cells.zoom[cells.edges[0] // cells.width]

    described = PairFeatures(
        border_cues=cues,
        log_feature_gap=(feature_gap / usual_gap).log(),
        log_edge_probability=(probability / usual_probability).log(),
        log_usual_probability=usual_probability.log() + 2,
        log_lab_gaps=safe_norm(lab_gaps[..., None], floor=1.0).log() - 1,
        log_appearance_gap=safe_norm(appearance_gaps[:, None], floor=0.1).log(),
        edge_density=5 * edge_density - 1,
        log_length=lengths.log() - 3,
        log_areas=(areas.sort(0).values.T.log() - 6) / 1.5,
    )
    return torch.cat(described, 1), lengths[:, 0]


def _split_cell_features(cell_features: Tensor) -> tuple[Tensor, ...]:
    """Lab, edge probability and appearance."""
    return tuple(cell_features.tensor_split([3, 4], -1))
