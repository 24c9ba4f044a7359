"""`contour`'s boundary model, with a decoder behind a backbone as its edge network."""

from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from ...features.backbone import LastBackboneMap
from ...features.stage import FeatureStage
from ...partition.tcut import QUICK_MERGING
from ...presets import Options
from ..backbones.backbone import make_backbone
from ..contour.model import THRESHOLD, ContourModel
from .network import DeepNet


class DeepModel(ContourModel):
    """The boundary model of `deep`. Its threshold is fitted, and stored with its weights."""

    shipped_weights = Path(__file__).with_name("weights.npz")
    eigenvectors = QUICK_MERGING

    edges: DeepNet
    threshold: Tensor

    def __init__(self, edges: DeepNet) -> None:
        super().__init__(edges)
        self.register_buffer("threshold", torch.tensor(THRESHOLD))

    def feature_stages(self) -> list[FeatureStage]:
        return [LastBackboneMap(self.edges)]

    @classmethod
    def untrained(cls, options: Options) -> Self:
        return cls(DeepNet(make_backbone(options)).with_precision(options.precision))

    @property
    def merge_threshold(self) -> Tensor | float:
        return self.threshold

    def cache_key(self) -> tuple[object, ...]:
        return *super().cache_key(), type(self.edges.backbone.module).__name__
