"""The interface of a feature stage, and the stage that needs no network."""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ..images.canvas import share_canvases
from ..intensity.colour import rgb_to_lab
from .pooling import segment_means

_SURROUND = 8  # blocks along an image's longer side, against which local contrast is measured


class FeatureStage(Protocol):
    """Describes each segment of an image by one row of numbers."""

    @property
    def kind(self) -> str:
        """The name by which stored files tell these features from any others."""

    @property
    def has_network(self) -> bool:
        """Whether a network sees the image, so that the holes of a mask must be filled."""

    def segment_means(
        self, images: Sequence[Tensor], labels: Sequence[Tensor], counts: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """Return the `(n, D)` mean features and `(n,)` areas of all segments, image after image.

        Args:
            images: `(3, h, w)` in [0, 1]. Each covers its labels, and may be smaller.
            labels: `(H, W)` an image, each below its count, and negative for no segment.
        """


class ColourAndTexture:
    """The feature stage of `colour_and_texture`."""

    kind, has_network = "colour and texture", False

    def segment_means(
        self, images: Sequence[Tensor], labels: Sequence[Tensor], counts: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        maps = in_stacks(lambda x: colour_and_texture(x, max(x.shape[2:]) // _SURROUND + 1), images)
        return segment_means(maps, labels, counts)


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


def in_stacks(function: Callable[[Tensor], Tensor], images: Sequence[Tensor]) -> list[Tensor]:
    """Apply a function of `(B, C, H, W)` stacks to images, with those of one size together."""
    results: dict[int, Tensor] = {}
    for places in share_canvases([(x.shape[1], x.shape[2]) for x in images], may_pad=False):
        stack = torch.stack([images[place] for place in places])
        results.update(zip(places, function(stack), strict=True))
    return [results[place] for place in range(len(images))]
