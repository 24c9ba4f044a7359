"""Fit the network of `objects` on random scenes."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import max_pool2d

from ..contour.layers import randomise
from ..contour.object_net import ObjectNet, Sight
from ..engine.precision import full_precision
from ..engine.stream import Engine
from ..engine.transfers import move_all
from ..images.canvas import Canvas
from .checkpoint import Checkpoint
from .contrast import contrasting_patches
from .descent import descend
from .drawing import random_scene
from .pixels import PROBES, drop_channels, offset_pairs, standardise
from .scenes import Labelled, Mixture

_SIDE, _COUNT = 224, 5
_NEAR = 9  # the side of a square in which an outline shows that there is no second one
_NEAR_TRUST, _CONTRAST_TRUST = 0.7, 0.25
_USUAL_AREA = 3000  # a smaller thing weighs more, since each counts once in the overlap
_REACHES = (2, 4, 8, 14, 24)  # between the pixels whose appearance is compared, in fours


class Targets(NamedTuple):
    """`(H, W)` maps for one scene, or `(B, H, W)` for several.

    Attributes:
        ridge: the share of annotators with an outline at the pixel.
        trust: how far the lack of an outline there counts.
        weight: of the pixel, by the size of its thing.
        labels: one annotator's.
        unmarked: 1 on the outlines of patches that stand out, but that nobody has marked.
    """

    ridge: Tensor
    trust: Tensor
    weight: Tensor
    labels: Tensor
    unmarked: Tensor


def fit_object_net(
    net: ObjectNet,
    mixture: Mixture,
    engine: Engine,
    checkpoint: Checkpoint,
    *,
    steps: int,
    seed: int,
    pace: float,
) -> None:
    """Teach `net` where outlines run, and which pixels are of one thing.

    Args:
        pace: below 1, it goes on from its weights, that much more slowly.
    """

    def wary(step: int) -> bool:
        """Whether to look past the labels. That costs time, so a new network first does without."""
        return pace < 1 or 2 * step >= steps

    def scenes(step: int) -> tuple[list[Tensor], np.random.Generator]:
        random = np.random.default_rng([seed, step])
        made = [random_scene(mixture, _SIDE, random) for _ in range(_COUNT)]
        rows = [
            (torch.from_numpy(x.rgb).permute(2, 0, 1), *_targets(x, random, wary(step)))
            for x in made
        ]
        return [torch.stack(parts) for parts in zip(*rows, strict=True)], random

    def losses(left: range) -> Iterator[Tensor]:
        for step, (batch, random) in zip(left, engine.map(scenes, left), strict=True):
            with full_precision(engine.device) as cover:
                rgb, *targets = move_all(batch, engine.device)
                sight = net(
                    rgb, Canvas([(_SIDE, _SIDE)], engine.device), partial(drop_channels, random)
                )
                loss = _loss(sight, Targets(*targets), random, wary(step))
                cover(loss)
            yield loss

    if pace == 1:
        randomise(net, torch.Generator().manual_seed(seed))
        standardise(
            net, [scenes(step)[0][0].to(engine.device) for step in range(min(PROBES, steps))]
        )
    descend(net, losses, steps, "outline network", checkpoint, pace)


def _lines(labels: np.ndarray) -> np.ndarray:
    """Where `(..., H, W)` labels differ from one of their four neighbours."""
    lines = np.zeros(labels.shape, bool)
    for marks, values in ((lines, labels), (lines.mT, labels.mT)):
        differs = values[..., 1:] != values[..., :-1]
        marks[..., 1:] |= differs
        marks[..., :-1] |= differs
    return lines


def _targets(scene: Labelled, random: np.random.Generator, wary: bool) -> Targets:
    ridge, labels = _lines(scene.labels).mean(0, dtype=np.float32), random.choice(scene.labels)
    near = maximum_filter(ridge > 0, _NEAR)
    trust = np.maximum(scene.trust, near * np.float32(_NEAR_TRUST))
    weights = ((_USUAL_AREA / (np.bincount(labels.ravel()) + 1)) ** 0.3).clip(1, 2.5)
    weights[0] = 1
    weight = maximum_filter(weights.astype(np.float32)[labels], 5)
    unmarked = doubtful = (trust < _NEAR_TRUST) & wary
    if doubtful.any():
        unmarked = doubtful & _lines(contrasting_patches(scene.rgb))
    return Targets(
        *map(torch.from_numpy, (ridge, trust, weight, labels, unmarked.astype(np.float32)))
    )


def _loss(sight: Sight, targets: Targets, random: np.random.Generator, wary: bool) -> Tensor:
    ridge, trust, weight, labels, unmarked = (each[:, None] for each in targets)
    near, halved = max_pool2d(ridge, 4, 2, 1), np.s_[..., ::2, ::2]
    of_marked = cross_entropy(
        sight.outlines[:, 1:], near, (weight * (trust > 0))[halved] * (1 + near)
    )
    if wary:  # no line was drawn at a sharp step, but that is no proof that nothing ends there
        sharp = (3 * sight.slopes.detach().amax(1, keepdim=True) - 4.5).sigmoid()
        doubt = torch.where(trust < _NEAR_TRUST, 0.85, 0.5) * (max_pool2d(ridge, 5, 1, 2) == 0)
        unmarked = unmarked * (sharp > 0.3)
        trust = trust * (1 - doubt * max_pool2d(sharp, 3, 1, 1))
        trust = trust.maximum(_CONTRAST_TRUST * max_pool2d(unmarked, 5, 1, 2))
        ridge = ridge.maximum(unmarked)
        near = max_pool2d(ridge, 4, 2, 1)
    fine = cross_entropy(sight.ridge, ridge, weight * trust * (1 + 3 * ridge))
    # An outline that one annotator draws is some thing's, whether or not the others mark it.
    of_any = cross_entropy(
        sight.outlines[:, :1], near.sqrt(), (weight * trust)[halved] * (1 + near)
    )

    labels, weight, together = labels[:, 0, 1::4, 1::4], weight[:, 0, 1::4, 1::4], []
    for here, there in offset_pairs(labels.shape[-1], _REACHES, random):
        distance = (sight.appearance[here] - sight.appearance[there]).square().sum(1)
        known = torch.maximum(labels[here], labels[there]) > 0
        counts = known * torch.maximum(weight[here], weight[there])
        apart = (labels[here] != labels[there]).float()
        together.append(cross_entropy(torch.log(distance + 0.02), apart, counts))
    return fine + 0.5 * (of_any + of_marked + torch.stack(together).mean())
