"""The feature stages that read the backbone of a boundary model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..images import tiles
from ..images.canvas import Canvas
from ..intensity.ranges import Box
from .pooling import joined_over_tiles, segment_means
from .stage import colour_and_texture, in_stacks

_PIXELS, _MAX_ENLARGED = 330_000, 2.5  # of the image from which the last map is taken
_LEVELS = (1, 2, 3)  # of the backbone's pyramid: strides 4, 8 and 16
_SURROUND = 64  # pixels, against which local contrast is measured
_COLOUR_WEIGHT = 0.3  # each map has unit variance in all; chosen on training images


class Pyramid(Protocol):
    """A network that has a backbone."""

    def standardised_maps(
        self, rgb: Tensor, canvas: Canvas | None = None
    ) -> list[tuple[int, Tensor]]:
        """Run the backbone, and give each `(B, D, h, w)` map with its level: 0 for stride 2."""


@dataclass(frozen=True)
class LastBackboneMap:
    """The backbone's last map, which tells what things are. Images are enlarged for it."""

    network: Pyramid
    kind = "backbone"
    has_network = True

    def segment_means(
        self, images: Sequence[Tensor], labels: Sequence[Tensor], counts: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        return segment_means(in_stacks(self._last_map, images), labels, counts)

    def _last_map(self, rgb: Tensor) -> Tensor:
        factor = min(math.sqrt(_PIXELS / rgb[0, 0].numel()), _MAX_ENLARGED)
        height, width = (math.ceil(factor * side) for side in rgb.shape[2:])
        rgb = interpolate(rgb, (height, width), mode="bilinear")
        return self.network.standardised_maps(rgb, Canvas([(height, width)], rgb.device))[-1][1]


@dataclass(frozen=True)
class LocalAppearance:
    """Colour and the backbone's finer maps, at the image's own resolution and tile by tile.

    The coarsest map is left out, since it encodes the distance to the image's border.
    """

    network: Pyramid
    kind = "local appearance"
    has_network = True

    def segment_means(
        self, images: Sequence[Tensor], labels: Sequence[Tensor], counts: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        by_tile = map(self._means_by_tile, images, labels)
        means, areas = zip(*map(joined_over_tiles, by_tile, counts), strict=True)
        return torch.cat(means), torch.cat(areas)

    def _means_by_tile(
        self, rgb: Tensor, labels: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        size = rgb.shape[1], rgb.shape[2]
        for tile in tiles.tiles_of(size):
            box = tiles.scaled(tile.core, size, labels.shape)
            present, own = labels[box].long().clamp(min=-1).unique(return_inverse=True)
            pool = partial(segment_means, labels=[own], counts=[len(present)])
            means, areas = zip(*(pool([x]) for x in self._maps(rgb, tile.core)), strict=True)
            yield present, torch.cat(means, 1), areas[0]

    def _maps(self, rgb: Tensor, core: Box) -> Iterator[Tensor]:
        """Compute the `(D, h, w)` maps of a tile's core. The image is mirrored at its border."""
        margin = tiles.MARGIN
        for axis, span in enumerate(core, 1):
            places = torch.arange(span.start - margin, span.stop + margin, device=rgb.device)
            period = 2 * rgb.shape[axis]
            mirrored = torch.minimum(places % period, period - 1 - places % period)
            rgb = rgb.index_select(axis, mirrored)

        def cropped(maps: Tensor) -> Tensor:
            sides = maps.shape[2:]
            margins = [
                round(margin * n / full) for n, full in zip(sides, rgb.shape[1:], strict=True)
            ]
            y, x = (slice(m, max(n - m, m + 1)) for m, n in zip(margins, sides, strict=True))
            return maps[0, :, y, x]

        pyramid = self.network.standardised_maps(rgb[None])
        levels = {level for level, _ in pyramid}
        for level, maps in pyramid:
            if level in (levels & set(_LEVELS) or {min(levels)}):
                yield cropped(maps) / math.sqrt(maps.shape[1])
        yield _COLOUR_WEIGHT * cropped(colour_and_texture(rgb[None], _SURROUND))
