"""Fit the edge network on random crops."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from kornia.color import rgb_to_grayscale
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import interpolate, pad

from ..contour.borders import Front
from ..contour.cues import pixel_cues
from ..contour.decoder import Decoder, Lateral
from ..contour.deep_net import DeepNet
from ..contour.layers import randomise
from ..engine.precision import full_precision
from ..engine.stream import Engine
from ..engine.transfers import move_all, upload
from ..images.canvas import Canvas
from .checkpoint import Checkpoint
from .descent import descend
from .examples import Example, Examples

_ANNOTATORS = 5
_DROPPED = 0.15  # of a backbone's channels, at each step
PROBES = 8  # batches that a backbone's channels are standardised on


def fit_edge_net(
    net: Front,
    examples: Examples,
    engine: Engine,
    checkpoint: Checkpoint,
    *,
    steps: int,
    seed: int,
    mirror: bool,
) -> None:
    """Teach `net` where annotators draw boundaries, and which pixels they put together."""
    deep = isinstance(net, DeepNet)
    # A backbone sees far, so it gets larger crops, and its appearance must hold over longer ways.
    side, count, reaches = (256, 4, (3, 7, 14, 24, 36)) if deep else (192, 6, (3, 6, 10, 16))

    def crops(step: int) -> tuple[list[Tensor], np.random.Generator]:
        random = np.random.default_rng([seed, step])
        picks = random.integers(len(examples), size=count).tolist()
        made = [_random_crop(examples[index], side, random, mirror) for index in picks]
        return [torch.stack(parts) for parts in zip(*made, strict=True)], random

    def losses(left: range) -> Iterator[Tensor]:
        for batch, random in engine.map(crops, left):
            with full_precision(engine.device) as cover:
                rgb, labels = move_all(batch, engine.device)
                canvas, cues = Canvas([(side, side)], engine.device), pixel_cues(rgb)
                logits, appearance = (
                    net(rgb, cues, canvas, partial(drop_channels, random)) if deep else net(cues)
                )
                together = _pair_loss(appearance, labels[..., 1::4, 1::4], reaches, random)
                loss = _boundary_loss(logits, labels) + 0.3 * together
                cover(loss)
            yield loss

    randomise(net, torch.Generator().manual_seed(seed))
    if isinstance(net, DeepNet):
        standardise(
            net, [crops(step)[0][0].to(engine.device) for step in range(min(PROBES, steps))]
        )
    descend(net, losses, steps, "edge network", checkpoint)


@torch.no_grad()
def standardise(net: Decoder, batches: list[Tensor]) -> None:
    """Give each channel of the backbone zero mean and unit spread over those pictures."""
    with full_precision(batches[0].device):
        taps = zip(*map(net.backbone, batches), strict=True)
    for lateral, maps in zip(net.laterals, taps, strict=True):
        assert isinstance(lateral, Lateral)
        spread, centre = torch.std_mean(torch.cat(maps), (0, 2, 3), keepdim=True)
        lateral.centre.copy_(centre[0])
        lateral.spread.copy_(spread[0] + 1e-2 * spread.mean() + 1e-4)


def drop_channels(random: np.random.Generator, maps: Tensor) -> Tensor:
    kept = random.random((*maps.shape[:2], 1, 1)) >= _DROPPED
    return maps * upload(kept / (1 - _DROPPED), maps.device, maps.dtype)


def _random_crop(
    example: Example, size: int, random: np.random.Generator, mirror: bool
) -> tuple[Tensor, Tensor]:
    """A square at a random place and zoom, with its tones and colours disturbed."""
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


def _pair_loss(
    appearance: Tensor, labels: Tensor, reaches: tuple[int, ...], random: np.random.Generator
) -> Tensor:
    """Appearance should differ between pixels that annotators separate, near or far."""
    losses = []
    for here, there in offset_pairs(labels.shape[-1], reaches, random):
        distance = (appearance[here] - appearance[there]).square().sum(1)
        apart = (labels[here] != labels[there]).float().mean(1)
        known = (torch.minimum(labels[here], labels[there]) >= 0).all(1)
        losses.append(cross_entropy(torch.log(distance + 0.02), apart, known.float()))
    return torch.stack(losses).mean()


def offset_pairs(
    size: int, reaches: tuple[int, ...], random: np.random.Generator
) -> Iterator[tuple[Any, Any]]:
    """For each reach, two indices into square maps that lie a random step of up to that apart."""
    for reach in reaches:
        down, right = int(random.integers(reach + 1)), int(random.integers(-reach, reach + 1))
        here = np.s_[..., : size - down, max(-right, 0) : size - max(right, 0)]
        yield here, np.s_[..., down:, max(right, 0) : size - max(-right, 0)]
