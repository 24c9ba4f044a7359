"""Fit the edge network on random crops."""

from collections.abc import Sequence

import numpy as np
import torch
from kornia.color import rgb_to_grayscale
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import interpolate, pad

from ..contour.cues import pixel_cues
from ..contour.edge_net import EdgeNet
from ..contour.layers import randomise
from .descent import descend

Example = tuple[Tensor, Tensor]  # (3, H, W) in [0, 1], and (A, H, W) labels with -1 for void

_CROP, _CROPS, _ANNOTATORS = 192, 6, 5


def fit_edge_net(
    net: EdgeNet, examples: Sequence[Example], *, steps: int, seed: int, mirror: bool = True
) -> None:
    """Teach `net` where annotators draw boundaries, and which pixels they put together."""
    random = np.random.default_rng(seed)
    randomise(net, torch.Generator().manual_seed(seed))

    def loss() -> Tensor:
        picks = random.integers(len(examples), size=_CROPS)
        crops = [_random_crop(examples[index], random, mirror) for index in picks]
        rgb, labels = (torch.stack(parts) for parts in zip(*crops, strict=True))
        logits, appearance = net(pixel_cues(rgb))
        together = _pair_loss(appearance, labels[..., 1::4, 1::4], random)
        return _boundary_loss(logits, labels) + 0.3 * together

    descend(net, loss, steps, "edge network")


def _random_crop(example: Example, random: np.random.Generator, mirror: bool) -> Example:
    """A square at a random place and zoom, with its tones and colours disturbed."""
    rgb, labels = example
    height, width = rgb.shape[1:]
    side = min(int(_CROP * random.uniform(0.75, 1.4)), height, width)
    top, left = random.integers(height - side + 1), random.integers(width - side + 1)
    window = np.s_[:, top : top + side, left : left + side]
    annotators = np.resize(random.permutation(len(labels)), _ANNOTATORS)
    rgb = interpolate(rgb[window][None], _CROP, mode="bicubic")[0].clamp(0, 1)
    labels = interpolate(labels[window][annotators][None].float(), _CROP, mode="nearest-exact")[0]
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


def _pair_loss(appearance: Tensor, labels: Tensor, random: np.random.Generator) -> Tensor:
    """Appearance should differ between pixels that annotators separate, near or far."""
    size, losses = labels.shape[-1], []
    for reach in (3, 6, 10, 16):
        down, right = int(random.integers(reach + 1)), int(random.integers(-reach, reach + 1))
        here = np.s_[..., : size - down, max(-right, 0) : size - max(right, 0)]
        there = np.s_[..., down:, max(right, 0) : size - max(-right, 0)]
        distance = (appearance[here] - appearance[there]).square().sum(1)
        apart = (labels[here] != labels[there]).float().mean(1)
        known = (torch.minimum(labels[here], labels[there]) >= 0).all(1)
        losses.append(cross_entropy(torch.log(distance + 0.02), apart, known.float()))
    return torch.stack(losses).mean()
