"""Segments described at the image's own resolution, by features that see only their surroundings.

The backbone's coarsest map is not used, since it encodes the distance to the image's border.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ...intensity.colour import rgb_to_lab
from ...models.decoder import Decoder, Lateral
from ...pipeline.tiles.layout import MARGIN, tiles_of
from ..pooling import segment_means

_LEVELS = (1, 2, 3)  # of the backbone's pyramid: strides 4, 8 and 16
_SURROUND = 64  # pixels, against which local contrast is measured
_COLOUR_WEIGHT = 0.3  # each map has unit variance in all; chosen on training images


def colour_and_texture(rgb: Tensor, surround: int) -> Tensor:
    """Lab; lightness against its surroundings, which uneven light leaves alone; and roughness.

    The units are fixed, so that a channel which holds only noise stays small.

    Args:
        rgb: `(B, 3, H, W)`.
        surround: the side of the blocks whose mean lightness counts as the surroundings.
    """
    lab = rgb_to_lab(rgb)
    light, block = lab[:, :1], [min(surround, side) for side in rgb.shape[2:]]
    around = interpolate(avg_pool2d(light, block, ceil_mode=True), rgb.shape[2:], mode="bilinear")
    steps = pad(light.diff(dim=2), (0, 0, 0, 1)).abs() + pad(light.diff(dim=3), (0, 1)).abs()
    return torch.cat([light / 25, lab[:, 1:] / 10, (light - around) / 20, (steps + 2).log()], 1)


def mean_appearance(rgb: Tensor, labels: Tensor, count: int, net: Decoder) -> tuple[Tensor, Tensor]:
    """The `(count, D)` mean features and `(count,)` areas of one image's segments, tile by tile.

    Args:
        rgb: `(3, h, w)`, which covers the `(H, W)` labels and may be smaller.
    """
    totals, areas = rgb.new_zeros(()), labels.new_zeros(count + 1, dtype=torch.int64)
    for core in (tile.core for tile in tiles_of((rgb.shape[1], rgb.shape[2]))):
        box = [
            slice(span.start * full // side, span.stop * full // side)
            for span, side, full in zip(core, rgb.shape[1:], labels.shape, strict=True)
        ]
        present, own = (labels[*box].long().clamp(min=-1) + 1).unique(return_inverse=True)
        pooled = [segment_means([x], [own], [len(present)]) for x in _tile_maps(rgb, core, net)]
        sums = torch.cat([means for means, _ in pooled], 1) * pooled[0][1][:, None]
        totals = totals if totals.ndim else sums.new_zeros(count + 1, sums.shape[1])
        totals.index_add_(0, present, sums)  # no row occurs twice, so the order cannot matter
        areas.index_add_(0, present, pooled[0][1])
    return totals[1:] / areas[1:, None].clamp(min=1), areas[1:]


def _tile_maps(rgb: Tensor, core: tuple[slice, ...], net: Decoder) -> Iterator[Tensor]:
    """`(D, h, w)` maps of the core. Beyond its border, the image is mirrored."""
    for axis, span in enumerate(core, 1):
        places = torch.arange(span.start - MARGIN, span.stop + MARGIN, device=rgb.device)
        period = 2 * rgb.shape[axis]
        rgb = rgb.index_select(axis, torch.minimum(places % period, period - 1 - places % period))

    def cropped(maps: Tensor) -> Tensor:
        strides = (full / own for full, own in zip(rgb.shape[1:], maps.shape[2:], strict=True))
        margins = [round(MARGIN / stride) for stride in strides]
        y, x = (slice(m, max(n - m, m + 1)) for m, n in zip(margins, maps.shape[2:], strict=True))
        return maps[0, :, y, x]

    levels = [level for _, level in net.backbone.taps]
    wanted = set(levels) & set(_LEVELS) or {min(levels)}
    for maps, lateral, level in zip(net.backbone(rgb[None]), net.laterals, levels, strict=True):
        assert isinstance(lateral, Lateral)
        if level in wanted:
            yield cropped(lateral.standardised(maps)) / math.sqrt(maps.shape[1])
    yield _COLOUR_WEIGHT * cropped(colour_and_texture(rgb[None], _SURROUND))
