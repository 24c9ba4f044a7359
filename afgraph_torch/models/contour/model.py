"""The boundary model: how likely two touching superpixels are to lie in different segments."""

from pathlib import Path
from typing import Self

from torch import Tensor

from ...graphs.stage import AdjacencyGraph, ImageBatch
from ...partition.tcut import EXACT_MERGING
from ...presets import Options
from ..base import FittedModel, edge_weights_from
from ..borders import EdgeNetwork
from ..layers import Perceptron
from .merging import N_MERGE_FEATURES, LearnedMerging
from .network import EdgeNet
from .pairs import N_PAIR_FEATURES, border_and_cell_features, describe_pairs

THRESHOLD = 0.52  # the scores on BSDS500 train hardly change from 0.50 to 0.58


class ContourModel(FittedModel):
    """An edge network, a classifier of superpixel `pairs`, and one of region `merges`."""

    shipped_weights = Path(__file__).with_name("weights.npz")
    eigenvectors = EXACT_MERGING

    def __init__(self, edges: EdgeNetwork) -> None:
        super().__init__()
        self.edges = edges
        self.pairs = Perceptron(N_PAIR_FEATURES)
        self.merges = Perceptron(N_MERGE_FEATURES)

    @classmethod
    def untrained(cls, options: Options) -> Self:
        return cls(EdgeNet())

    @property
    def classifiers(self) -> list[Perceptron]:
        return [self.merges]

    @property
    def merge_threshold(self) -> Tensor | float:
        return THRESHOLD

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        cues, cell_features = border_and_cell_features(self.statistics(batch), batch)
        features, lengths = describe_pairs(cues, cell_features, batch)
        logits = self.pairs(features)
        probability = logits.sigmoid()
        criterion = LearnedMerging(
            probability.detach(),
            cues.detach(),
            cell_features.detach(),
            self.merges,
            self.merge_threshold,
            self.eigenvectors,
        )
        weights = edge_weights_from(logits, lengths)
        return AdjacencyGraph(weights, probability, probability.detach(), criterion)
