"""What the edge networks' losses share: backbone statistics, channel dropout and pixel pairs."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.precision import full_precision
from ..engine.transfers import upload
from ..models.decoder import Decoder, Lateral

DISTANCE_FLOOR = 0.02  # added to a squared distance of appearance, whose log serves as a logit

_DROPOUT = 0.15  # the share of a backbone's channels that is hidden at each step


@torch.no_grad()
def standardise_backbone(network: Decoder, batches: Iterable[Tensor]) -> None:
    """Give each of the backbone's channels mean 0 and standard deviation 1 over those images."""
    images = list(batches)
    with full_precision(images[0].device):
        taps = zip(*map(network.backbone, images), strict=True)
    for lateral, maps in zip(network.laterals, taps, strict=True):
        assert isinstance(lateral, Lateral)
        deviation, mean = torch.std_mean(torch.cat(maps), (0, 2, 3), keepdim=True)
        lateral.centre.copy_(mean[0])
        lateral.spread.copy_(deviation[0] + 1e-2 * deviation.mean() + 1e-4)  # a dead one stays 0


def drop_channels(random: np.random.Generator, maps: Tensor) -> Tensor:
    kept = random.random((*maps.shape[:2], 1, 1)) >= _DROPOUT
    return maps * upload(kept / (1 - _DROPOUT), maps.device, maps.dtype)


def offset_pairs(
    size: int, max_offsets: tuple[int, ...], random: np.random.Generator
) -> Iterator[tuple[Any, Any]]:
    """Draw two indices into square maps, a random offset apart, for each of `max_offsets`."""
    for limit in max_offsets:
        down, right = int(random.integers(limit + 1)), int(random.integers(-limit, limit + 1))
        here = np.s_[..., : size - down, max(-right, 0) : size - max(right, 0)]
        yield here, np.s_[..., down:, max(right, 0) : size - max(-right, 0)]
