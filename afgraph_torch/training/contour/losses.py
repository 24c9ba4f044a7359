"""The edge network's task: on random crops, predict boundaries and an appearance embedding."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from kornia.color import rgb_to_grayscale
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import interpolate, pad

from ...models.contour.cues import pixel_cues
from ..examples import Examples, TrainingImage
from ..networks import DISTANCE_FLOOR, offset_pairs

_ANNOTATORS = 5  # drawn for each crop, so that crops can be stacked
_APPEARANCE_WEIGHT = 0.3  # of its loss, beside that of the boundaries


class BoundaryTask:
    """The `NetworkTask` of `contour`.

    Attributes:
        max_offsets: between the places whose appearance is compared, in units of four pixels.
    """

    title = "edge network"
    crop_side, batch_size = 192, 6
    max_offsets: tuple[int, ...] = (3, 6, 10, 16)

    def __init__(self, network: Any, examples: Examples, mirror: bool) -> None:
        self.network, self._examples, self._mirror = network, examples, mirror

    def examples(self, step: int, random: np.random.Generator) -> list[Sequence[Tensor]]:
        indices = random.integers(len(self._examples), size=self.batch_size).tolist()
        side, mirror = self.crop_side, self._mirror
        return [_random_crop(self._examples[index], side, random, mirror) for index in indices]

    def calibrate(self, batches: Iterator[Tensor]) -> None:
        """Do nothing, since this network's inputs have a fixed scale."""

    def predict(self, rgb: Tensor, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Boundary logits at half the size, and appearance at a quarter."""
        logits, appearance = self.network(pixel_cues(rgb))
        return logits, appearance

    def loss(self, step: int, batch: list[Tensor], random: np.random.Generator) -> Tensor:
        rgb, labels = batch
        logits, appearance = self.predict(rgb, random)
        of_pairs = _appearance_loss(appearance, labels[..., 1::4, 1::4], self.max_offsets, random)
        return _boundary_loss(logits, labels) + _APPEARANCE_WEIGHT * of_pairs


def _random_crop(
    example: TrainingImage, size: int, random: np.random.Generator, mirror: bool
) -> tuple[Tensor, Tensor]:
    """A square at a random place and zoom, with jitter of its brightness and colours."""
    rgb, labels = example
    height, width = rgb.shape[1:]
    side = min(int(size * random.uniform(0.75, 1.4)), height, width)
    top, left = random.integers(height - side + 1), random.integers(width - side + 1)
    window = np.s_[:, top : top + side, left : left + side]
    annotators = np.resize(random.permutation(len(labels)), _ANNOTATORS)
    rgb = interpolate(rgb[window][None], size, mode="bicubic")[0].clamp(0, 1)
    labels = interpolate(labels[window][annotators][None].float(), size, mode="nearest-exact")[0]
    if random.random() < 0.5 and mirror:
        rgb, labels = rgb.flip(-1), labels.flip(-1)
    if random.random() < 0.2 and mirror:
        rgb, labels = rgb.mT, labels.mT
    saturation = 0.0 if random.random() < 0.1 else random.uniform(0.7, 1.3)
    rgb = torch.lerp(rgb_to_grayscale(rgb), rgb, saturation)
    gains = torch.tensor(random.uniform(0.75, 1.2) * random.uniform(0.93, 1.07, 3))
    return (rgb * (gains if saturation else gains[:1]).float()[:, None, None]).clamp(0, 1), labels


def _boundary_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Against the share of annotators with a boundary within a pixel of each 2 x 2 block."""
    padded = pad(labels, (1, 1, 1, 1), mode="replicate")
    near, far = slice(0, -2, 2), slice(3, None, 2)
    falling = padded[..., near, near] != padded[..., far, far]
    rising = padded[..., far, near] != padded[..., near, far]
    share = (falling | rising).float().mean(1, keepdim=True)
    known = (labels[..., ::2, ::2] >= 0).all(1, keepdim=True)
    return cross_entropy(logits, share, known * (1 + 2 * share))


def _appearance_loss(
    appearance: Tensor, labels: Tensor, max_offsets: tuple[int, ...], random: np.random.Generator
) -> Tensor:
    """Appearance should differ between pixels that annotators separate, near or far."""
    losses = []
    for here, there in offset_pairs(labels.shape[-1], max_offsets, random):
        distance = (appearance[here] - appearance[there]).square().sum(1)
        apart = (labels[here] != labels[there]).float().mean(1)
        known = (torch.minimum(labels[here], labels[there]) >= 0).all(1)
        losses.append(cross_entropy(torch.log(distance + DISTANCE_FLOOR), apart, known.float()))
    return torch.stack(losses).mean()
