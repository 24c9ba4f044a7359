"""The outline network's task: on random scenes, predict outlines and an appearance embedding."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import max_pool2d

from ...images.canvas import Canvas
from ...models.objects.network import ObjectNet, OutlineMaps
from ..networks import DISTANCE_FLOOR, drop_channels, offset_pairs, standardise_backbone
from .pseudo_labels import contrasting_patches
from .scenes import LabelledImage, Mixture
from .synthetic import random_scene

_CROP_SIDE, _BATCH_SIZE = 224, 5
_MAX_OFFSETS = (2, 4, 8, 14, 24)  # between places whose appearance is compared, in fours of pixels

# These, and the bare factors of the losses below, were chosen on training images.
_NEAR = 9  # the side of a square in which a labelled outline shows that there is no second one
_NEAR_CONFIDENCE, _PSEUDO_LABEL_CONFIDENCE = 0.7, 0.25
_USUAL_AREA = 3000  # a smaller object weighs more, since each counts once in the overlap


class Targets(NamedTuple):
    """`(H, W)` maps for one scene, or `(B, H, W)` for several.

    Attributes:
        ridge: the share of annotators with an outline at the pixel.
        confidence: the weight of "no outline" as a target there; see `CONFIDENCE`.
        weight: of the pixel, by the size of its object.
        labels: one annotator's.
        unmarked: the pseudo-labels: 1 on the outlines of contrasting patches that nobody marked.
    """

    ridge: Tensor
    confidence: Tensor
    weight: Tensor
    labels: Tensor
    unmarked: Tensor


class OutlineTask:
    """The `NetworkTask` of `objects`. From step `pseudo_labels_from` on, it uses pseudo-labels."""

    title = "outline network"

    def __init__(self, network: ObjectNet, mixture: Mixture, pseudo_labels_from: float) -> None:
        self._network, self._mixture = network, mixture
        self._pseudo_labels_from = pseudo_labels_from

    def examples(self, step: int, random: np.random.Generator) -> list[Sequence[Tensor]]:
        scenes = [random_scene(self._mixture, _CROP_SIDE, random) for _ in range(_BATCH_SIZE)]
        targets = [_targets(each, random, step >= self._pseudo_labels_from) for each in scenes]
        images = [torch.from_numpy(each.rgb).permute(2, 0, 1) for each in scenes]
        return [(rgb, *own) for rgb, own in zip(images, targets, strict=True)]

    def calibrate(self, batches: Iterator[Tensor]) -> None:
        standardise_backbone(self._network, batches)

    def loss(self, step: int, batch: list[Tensor], random: np.random.Generator) -> Tensor:
        rgb, *targets = batch
        canvas = Canvas([(_CROP_SIDE, _CROP_SIDE)], rgb.device)
        predicted = self._network(rgb, canvas, partial(drop_channels, random))
        return _loss(predicted, Targets(*targets), random, step >= self._pseudo_labels_from)


def _lines(labels: np.ndarray) -> np.ndarray:
    """Mark where `(..., H, W)` labels differ from one of their four neighbours."""
    lines = np.zeros(labels.shape, bool)
    for marks, values in ((lines, labels), (lines.mT, labels.mT)):
        differs = values[..., 1:] != values[..., :-1]
        marks[..., 1:] |= differs
        marks[..., :-1] |= differs
    return lines


def _targets(scene: LabelledImage, random: np.random.Generator, use_pseudo_labels: bool) -> Targets:
    ridge, labels = _lines(scene.labels).mean(0, dtype=np.float32), random.choice(scene.labels)
    near = maximum_filter(ridge > 0, _NEAR)
    confidence = np.maximum(scene.confidence, near * np.float32(_NEAR_CONFIDENCE))
    weights = ((_USUAL_AREA / (np.bincount(labels.ravel()) + 1)) ** 0.3).clip(1, 2.5)
    weights[0] = 1
    weight = maximum_filter(weights.astype(np.float32)[labels], 5)
    unmarked = doubtful = (confidence < _NEAR_CONFIDENCE) & use_pseudo_labels
    if doubtful.any():
        unmarked = doubtful & _lines(contrasting_patches(scene.rgb))
    return Targets(
        *map(torch.from_numpy, (ridge, confidence, weight, labels, unmarked.astype(np.float32)))
    )


def _loss(
    predicted: OutlineMaps, targets: Targets, random: np.random.Generator, use_pseudo_labels: bool
) -> Tensor:
    ridge, confidence, weight, labels, unmarked = (each[:, None] for each in targets)
    near, halved = max_pool2d(ridge, 4, 2, 1), np.s_[..., ::2, ::2]
    of_marked = cross_entropy(
        predicted.outlines[:, 1:], near, (weight * (confidence > 0))[halved] * (1 + near)
    )
    if use_pseudo_labels:
        # Where the image has a sharp step, the lack of a labelled outline counts for less.
        sharp = (3 * predicted.slopes.detach().amax(1, keepdim=True) - 4.5).sigmoid()
        doubt = torch.where(confidence < _NEAR_CONFIDENCE, 0.85, 0.5) * (
            max_pool2d(ridge, 5, 1, 2) == 0
        )
        unmarked = unmarked * (sharp > 0.3)
        confidence = confidence * (1 - doubt * max_pool2d(sharp, 3, 1, 1))
        confidence = confidence.maximum(_PSEUDO_LABEL_CONFIDENCE * max_pool2d(unmarked, 5, 1, 2))
        ridge = ridge.maximum(unmarked)
        near = max_pool2d(ridge, 4, 2, 1)
    fine = cross_entropy(predicted.ridge, ridge, weight * confidence * (1 + 3 * ridge))
    # An outline that one annotator draws is some object's, whether or not the others mark it.
    of_any = cross_entropy(
        predicted.outlines[:, :1], near.sqrt(), (weight * confidence)[halved] * (1 + near)
    )

    labels, weight, together = labels[:, 0, 1::4, 1::4], weight[:, 0, 1::4, 1::4], []
    for here, there in offset_pairs(labels.shape[-1], _MAX_OFFSETS, random):
        distance = (predicted.appearance[here] - predicted.appearance[there]).square().sum(1)
        known = torch.maximum(labels[here], labels[there]) > 0
        counts = known * torch.maximum(weight[here], weight[there])
        apart = (labels[here] != labels[there]).float()
        together.append(cross_entropy(torch.log(distance + DISTANCE_FLOOR), apart, counts))
    return fine + 0.5 * (of_any + of_marked + torch.stack(together).mean())
