"""What the pair judge is shown of two touching superpixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..cells.batch import CellBatch
from ..graphs.features import by_id, ends
from ..graphs.scene import Scene
from ..linalg.batches import safe_norm
from ..linalg.grouping import group_sums
from .borders import Readings

N_PAIR_FEATURES = 17

_TINY = 0.01  # keeps a logarithm finite


class PairFeatures(NamedTuple):
    """Groups of columns, with a row for each pair, in the order that the judge reads them.

    Each is shifted and scaled to about unit spread. Fitted weights depend on those constants.
    """

    border_cues: Tensor  # 6; see `cues_and_traits`
    log_feature_gap: Tensor  # against the mean at its scale
    log_edge_probability: Tensor  # likewise
    log_usual_probability: Tensor  # that mean
    log_lab_gaps: Tensor  # 3
    log_appearance_gap: Tensor
    edginess: Tensor  # the edge probability inside the two
    log_length: Tensor
    log_areas: Tensor  # 2, the smaller first


def cues_and_traits(readings: Readings, scene: Scene) -> tuple[Tensor, Tensor]:
    """What both judges' inputs are made from.

    Returns:
        `(E, 6)` for each border between cells: its readings, then the share of scales with it.
        `(B, C, 3 + 1 + D)` for each cell: its Lab, edge probability and appearance.
    """
    drawn = scene.cells.border_means(readings.borders.new_ones(scene.cells.edges.shape[1]))
    cues = torch.cat([readings.borders, drawn[:, None]], 1)
    return cues, torch.cat([scene.colours, readings.cells], -1)


def describe_pairs(border_cues: Tensor, traits: Tensor, scene: Scene) -> tuple[Tensor, Tensor]:
    """`(M, 17)` `PairFeatures` side by side, and the `(M,)` lengths of the pairs' borders."""
    cells, nodes = scene.cells, scene.nodes
    pieces = cells.border_lengths[:, None]
    totals = cells.sum_into_edges(torch.cat([border_cues * pieces, pieces], 1))
    sums, lengths = totals.tensor_split([-1], 1)
    cues = sums / lengths
    probability = cues[:, :1] + _TINY

    features = by_id(nodes.features, nodes, cells.size)
    feature_gap = safe_norm(torch.sub(*ends(features, cells.edges)))[:, None] + _TINY
    usual_gap, usual_probability = scale_means([feature_gap, probability], cells)

    one, other = ends(cells.mean_into_nodes(traits), cells.edges)
    lab_gaps, _, appearance_gaps = _split_traits(one - other)
    _, edginess, _ = _split_traits(one + other)
    areas = cells.node_areas[cells.edges] / cells.zoom[cells.edges[0] // cells.width]

    described = PairFeatures(
        border_cues=cues,
        log_feature_gap=(feature_gap / usual_gap).log(),
        log_edge_probability=(probability / usual_probability).log(),
        log_usual_probability=usual_probability.log() + 2,
        log_lab_gaps=safe_norm(lab_gaps[..., None], floor=1.0).log() - 1,
        log_appearance_gap=safe_norm(appearance_gaps[:, None], floor=0.1).log(),
        edginess=5 * edginess - 1,
        log_length=lengths.log() - 3,
        log_areas=(areas.sort(0).values.T.log() - 6) / 1.5,
    )
    return torch.cat(described, 1), lengths[:, 0]


def _split_traits(traits: Tensor) -> tuple[Tensor, ...]:
    """Lab, edge probability and appearance."""
    return tuple(traits.tensor_split([3, 4], -1))


def scale_means(columns: list[Tensor], cells: CellBatch) -> tuple[Tensor, ...]:
    """For each pair, the mean of each `(M, 1)` column over all the pairs of its scale."""
    scales = cells.node_scales[cells.edges[0]]
    table = torch.cat([*columns, torch.ones_like(columns[0])], 1)
    *sums, count = (
        group_sums(table, scales, len(cells.scale_sizes)).index_select(0, scales).split(1, 1)
    )
    return tuple(each / count for each in sums)
