"""The boundary model of `objects`, whose cells also keep the backbone's and an encoder's means."""

from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...engine.transfers import upload
from ...graphs.stage import AdjacencyGraph, ImageBatch
from ...images.canvas import Canvas
from ..base import WrappedModel
from .network import N_APPEARANCE, ObjectNet
from .ranking import RegionRanking

# Strides 4, 8 and 16. The map at stride 32 mostly shows the distance to the frame.
_LEVELS = (1, 2, 3)
_N_PROJECTIONS = 128  # of an encoder's channels. All 384 of DINOv2 fit slower, and no better.


class WithBackboneFeatures(WrappedModel):
    """A stage with the cells and the hierarchy of `model`, and features for a finder."""

    ranks_regions = True

    @property
    def edges(self) -> "_Network":  # type: ignore[override]
        return _Network(cast(ObjectNet, self.model.edges))

    def with_backbone_features(self) -> "WithBackboneFeatures":
        return self

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        statistics = self.statistics(batch)
        usual, pooled = statistics.cells.tensor_split([1 + N_APPEARANCE], -1)
        if batch.encoded is not None:
            pooled = torch.cat([pooled, _projected(batch.encoded)], -1)
        graph: AdjacencyGraph = self.model(
            batch._replace(statistics=statistics._replace(cells=usual))
        )
        assert isinstance(graph.region_model, RegionRanking)
        return graph._replace(region_model=graph.region_model._replace(backbone_features=pooled))


class _Network:
    """An `EdgeNetwork` whose appearance has the backbone's maps as further channels."""

    def __init__(self, network: ObjectNet) -> None:
        self._network, self.shares_canvases = network, network.shares_canvases

    def maps(self, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
        backbone = self._network.backbone
        taps = backbone(self._network.cast(rgb), canvas)
        edges, appearance = self._network.maps(rgb, canvas, taps)
        parts, (height, width) = [appearance], appearance.shape[2:]
        for maps, (_, level) in zip(taps, backbone.taps, strict=True):
            if level in _LEVELS:
                parts.append(_at_stride_4(maps, level, canvas)[..., :height, :width])
        return edges, torch.cat(parts, 1).contiguous()


def _projected(tokens: Tensor) -> Tensor:
    if tokens.shape[-1] <= _N_PROJECTIONS:
        return tokens
    # Stored finders depend on these numbers, which no release of NumPy will change.
    directions = np.random.RandomState(0).standard_normal((tokens.shape[-1], _N_PROJECTIONS))
    return tokens @ upload(directions, tokens.device, tokens.dtype)


def _at_stride_4(maps: Tensor, level: int, canvas: Canvas) -> Tensor:
    for _ in range(level + 1):
        canvas = canvas.halved
    if maps.shape[2:] != canvas.size:
        maps = interpolate(maps, canvas.size, mode="bilinear")
    if level == 1:
        return maps
    return interpolate(canvas.extend(maps), scale_factor=2.0 ** (level - 1), mode="bilinear")
