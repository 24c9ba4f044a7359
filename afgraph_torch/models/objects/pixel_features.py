"""The boundary model of `objects` on an enlarged image, with features for classifying its cells."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ...graphs.stage import AdjacencyGraph, BoundaryMaps, FeatureGroup, ImageBatch
from ...images.canvas import Canvas
from ...images.checked import CheckedImage
from ...images.working import Crop, reduce_by_means
from ..base import WrappedModel
from .network import N_APPEARANCE, ObjectNet

# Enlarging gives finer cells and finer textures. A tile's corner must stay on the network's grid.
_ZOOM, _STRIDE = 1.5, 32
# The weight of each group of features, as chosen on training images. The backbone's have 1.
_COLOUR, _EDGES, _APPEARANCE, _BANDS, _ENCODER = 1.0, 0.5, 1.5, 3.0, 3.0
_MIN_DENSITY = 0.003


class WithPixelFeatures(WrappedModel):
    """A stage whose graphs have `cell_features`: colour, edges, network maps and bands."""

    @property
    def edges(self) -> "_Network":  # type: ignore[override]
        return _Network(cast(ObjectNet, self.model.edges))

    def with_pixel_features(self) -> "WithPixelFeatures":
        return self

    def cache_key(self) -> tuple[object, ...]:
        return *super().cache_key(), _ZOOM

    def predict(
        self, images: Sequence[CheckedImage], crops: Sequence[Crop], dtype: torch.dtype
    ) -> list[BoundaryMaps]:
        """Append an image's `bands` to the maps, so that they are pooled and tiled with them."""
        return list(map(_with_bands, super().predict(images, crops, dtype), images, crops))

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        statistics = self.statistics(batch)
        widths = [1, N_APPEARANCE, *self.edges.widths]
        n_bands = statistics.cells.shape[2] - sum(widths)
        density, appearance, *maps, bands = statistics.cells.split([*widths, n_bands], 2)
        groups = [
            _group(batch.colours, _COLOUR, is_measured=True),
            _group((density.clamp(min=0) + _MIN_DENSITY).log(), _EDGES),
            _group(appearance, _APPEARANCE),
            *(_group(each, 1) for each in maps),
        ]
        if n_bands:
            groups.append(_group(bands, _BANDS, is_measured=True))
        if batch.encoded is not None:
            groups.append(_group(batch.encoded, _ENCODER))
        usual = statistics._replace(cells=statistics.cells[..., : 1 + N_APPEARANCE])
        graph: AdjacencyGraph = self.model(batch._replace(statistics=usual))
        return graph._replace(cell_features=groups)


def _group(values: Tensor, weight: float, is_measured: bool = False) -> tuple[FeatureGroup, Tensor]:
    return FeatureGroup(values.shape[2], weight, is_measured), values


def _with_bands(maps: BoundaryMaps, image: CheckedImage, crop: Crop) -> BoundaryMaps:
    if image.bands is None:
        return maps
    bands = reduce_by_means(image.bands.to(maps.appearance)[:, *crop.box], crop.size)
    blocks = avg_pool2d(bands, 4, ceil_mode=True) if min(crop.size) >= 4 else bands[:, ::4, ::4]
    return maps._replace(appearance=_joined([maps.appearance[None], blocks[None]])[0])


def _joined(parts: Sequence[Tensor]) -> Tensor:
    """Join `(B, D, h, w)` maps with their channels last in memory, where pooling is quickest."""
    return torch.cat([each.permute(0, 2, 3, 1) for each in parts], 3).permute(0, 3, 1, 2)


class _Network:
    """An `EdgeNetwork` whose appearance also has the backbone's standardised maps."""

    shares_canvases = False

    def __init__(self, network: ObjectNet) -> None:
        self._network = network
        self.widths = [tap.channels for tap in network.backbone.taps if tap.level > 0]

    def maps(self, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
        network, (height, width) = self._network, rgb.shape[2:]
        enlarged = interpolate(rgb, scale_factor=_ZOOM, mode="bilinear")
        rows, columns = (_STRIDE * math.ceil(_ZOOM * x / _STRIDE) for x in (height, width))
        # With sides that are multiples of the stride, every map covers the image exactly.
        margins = 0, columns - enlarged.shape[3], 0, rows - enlarged.shape[2]
        enlarged = pad(enlarged, margins, "replicate")
        canvas = Canvas([(rows, columns)] * len(rgb), rgb.device)
        taps = network.backbone(network.cast(enlarged), canvas)
        edges, appearance = network.maps(enlarged, canvas, taps)

        def resized(maps: Tensor, stride: int) -> Tensor:
            factor = rows / maps.shape[2] / _ZOOM / stride
            maps = interpolate(maps.to(rgb), scale_factor=factor, mode="bilinear")
            size = -(-height // stride), -(-width // stride)
            if maps.shape[2] < size[0] or maps.shape[3] < size[1]:
                maps = pad(maps, (0, 1, 0, 1), "replicate")
            return maps[..., : size[0], : size[1]]

        own = [maps for level, maps in network.standardised(taps) if level > 0]
        parts = [
            resized(x.contiguous(memory_format=torch.channels_last), 4) for x in (appearance, *own)
        ]
        return resized(edges, 1).contiguous(), _joined(parts)
