"""What each segment looks like, as one row of numbers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...engine.devices import CPU
from ...engine.transfers import move_all
from ...features.pooling import segment_means
from ...features.stage import FeatureStage
from ...images.checked import CheckedImage, rgb_on
from ...images.working import Crop, working_copies

OWN = "own"  # the kind of the user's features, as class files name it

_NETWORK_PIXELS = 330_000  # that a network may see of even a small image
_BATCH = 8


class Segmented(NamedTuple):
    """An image with its `(H, W)` labels, counted from 0, and perhaps the user's features.

    The image's `extra`, if it has one, is its values in the set's shared intensity scaling.
    """

    image: CheckedImage
    crop: Crop
    labels: Tensor
    features: Tensor | None = None

    @property
    def working_bytes(self) -> int:
        return 40 * math.prod(self.image.size) + 400 * max(
            math.prod(self.crop.size), _NETWORK_PIXELS
        )

    @property
    def batch_share(self) -> float:
        return 1 / _BATCH


class Description(NamedTuple):
    """An image's `(k, D)` mean features by label, and the `(k,)` shares of it that they cover."""

    features: Tensor
    shares: Tensor


@torch.no_grad()
def describe_segments(
    batch: Sequence[Segmented], device: torch.device, stage: FeatureStage | None
) -> list[Description]:
    """Describe segments by a stage, or by the user's features if it is None; on the host."""
    counts = [max(int(each.labels.max()) + 1, 1) for each in batch]
    labels = move_all([each.labels for each in batch], device)
    if stage is None:
        maps = move_all([each.features for each in batch if each.features is not None], device)
        pooled = segment_means([each.float() for each in maps], labels, counts)
    else:
        crops = [each.crop for each in batch]
        images = (each.image for each in batch)
        shown = [x if x.extra is None else replace(x, values=x.extra) for x in images]
        copies = [each.float() for each in working_copies(rgb_on(device, shown), crops)]
        labels = [x[crop.box] for x, crop in zip(labels, crops, strict=True)]
        pooled = stage.segment_means(copies, labels, counts)
    means, areas = move_all(pooled, CPU)
    if not means.isfinite().all():
        raise ValueError("features hold NaN or infinite values; replace them, or label them -1")
    pairs = zip(means.split(counts), areas.split(counts), strict=True)
    return [Description(rows.clone(), own / own.sum().clamp(min=1)) for rows, own in pairs]
