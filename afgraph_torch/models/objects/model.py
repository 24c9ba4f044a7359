"""The boundary model of `objects`. Nothing that it weighs depends on the size of the image."""

from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from ...compat.hook import Restorable, upgraded
from ...features.backbone import LastBackboneMap, LocalAppearance
from ...features.stage import FeatureStage
from ...graphs.features import by_id, edge_lengths, ends
from ...graphs.stage import LOGIT_SCALE, AdjacencyGraph, ImageBatch
from ...presets import Options
from ..backbones.backbone import make_backbone
from ..base import FittedModel, edge_weights_from, scale_means
from ..layers import Perceptron
from .backbone_features import WithBackboneFeatures
from .merge_costs import N_MERGE_FEATURES
from .merging import ObjectMerging
from .network import OUTLINE_LOGIT_MAP, ObjectNet
from .pixel_features import WithPixelFeatures
from .ranking import RegionRanking
from .region_features import N_REGION_FEATURES

RANKER_WIDTH = 64

_APPEARANCE_WEIGHT = 0.25  # of the log appearance distance, beside the outline's logit
_APPEARANCE_FLOOR = 0.02  # as in the loss that the appearance is trained by
_MIN_FEATURE_RATIO = 0.1  # so that equal features of the user's cannot overrule a clear outline


def _too_small_for_an_object(areas: Tensor, largest: Tensor, _frame: Tensor) -> Tensor:
    """The image's size plays no part. An island may be as small as the objects around it."""
    beside_objects = (areas < 30) & (10 * areas < largest)
    return beside_objects | ((areas < 100) & (100 * areas < largest))


class ObjectModel(Restorable, FittedModel):
    """An edge network, and three perceptrons on its pooled maps.

    One `merges` cells to objects, one `groups` those, and the `ranker` scores regions as objects.
    """

    shipped_weights = Path(__file__).with_name("weights.npz")
    works_in_tiles = ranks_regions = True
    is_small_island = staticmethod(_too_small_for_an_object)

    edges: ObjectNet

    def __init__(self, edges: ObjectNet) -> None:
        super().__init__()
        self.edges = edges
        self.merges = Perceptron(N_MERGE_FEATURES, 48)
        self.groups = Perceptron(N_MERGE_FEATURES)
        self.ranker = Perceptron(N_REGION_FEATURES, RANKER_WIDTH)

    @classmethod
    def untrained(cls, options: Options) -> Self:
        return cls(ObjectNet(make_backbone(options)).with_precision(options.precision))

    @property
    def classifiers(self) -> list[Perceptron]:
        return [self.merges, self.groups, self.ranker]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Weights from before there was a ranker get the shipped one."""
        if not any(name.startswith(f"{prefix}ranker.") for name in state):
            state.update({prefix + name: x for name, x in upgraded("object weights", {}).items()})
        super()._load_from_state_dict(state, prefix, *rest)

    def cache_key(self) -> tuple[object, ...]:
        return *super().cache_key(), type(self.edges.backbone.module).__name__

    def feature_stages(self) -> list[FeatureStage]:
        """The second is for classes that releases up to 1.2.0 have fitted."""
        return [LocalAppearance(self.edges), LastBackboneMap(self.edges)]

    def with_backbone_features(self) -> WithBackboneFeatures:
        return WithBackboneFeatures(self)

    def with_pixel_features(self) -> WithPixelFeatures:
        return WithPixelFeatures(self)

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        cells, statistics = batch.cells, self.statistics(batch)
        lengths = cells.borders[:, 2:].to(cells.dtype)
        outlines = LOGIT_SCALE * statistics.borders[:, OUTLINE_LOGIT_MAP, None]
        sums, lengths = cells.sum_into_edges(torch.cat([outlines * lengths, lengths], 1)).unbind(1)
        appearance = cells.mean_into_nodes(statistics.cells[..., 1:])
        distances = torch.sub(*ends(appearance, cells.edges)).square().sum(1) + _APPEARANCE_FLOOR
        feature_term = _feature_term(batch) if batch.features_given else torch.zeros_like(sums)
        logits = sums / lengths + _APPEARANCE_WEIGHT * distances.log() + feature_term
        zooms = [crop.zoom for crop in batch.crops]
        with torch.no_grad():
            criterion = ObjectMerging(
                torch.cat([statistics.borders, cells.border_means(feature_term)[:, None]], 1),
                torch.cat([batch.colours, statistics.cells], -1),
                self.merges,
                self.groups,
                zooms,
            )
        weights, probability = edge_weights_from(logits, lengths), logits.sigmoid()
        ranking = RegionRanking(self.groups, self.ranker, zooms)
        return AdjacencyGraph(weights, probability, probability.detach(), criterion, ranking)


def _feature_term(batch: ImageBatch) -> Tensor:
    """`(M,)` to add to a boundary's logit: the log of the user's feature distance over its mean."""
    cells, nodes = batch.cells, batch.nodes
    distances = edge_lengths(by_id(nodes.features, nodes, cells.size), cells.edges)[:, None] + 0.01
    (mean,) = scale_means([distances], cells)
    return (_MIN_FEATURE_RATIO + (1 - _MIN_FEATURE_RATIO) * distances / mean)[:, 0].log()
