"""What each segment looks like, as one row of numbers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...engine.devices import CPU
from ...engine.transfers import move_all
from ...images.canvas import Canvas, share_canvases
from ...images.checked import CheckedImage, rgb_on
from ...images.working import Crop, working_copies
from ...models.decoder import Decoder, Lateral
from ..pooling import segment_means
from .appearance import colour_and_texture, mean_appearance

# The kinds of features, as class files name them.
COLOUR, BACKBONE, APPEARANCE, OWN = "colour and texture", "backbone", "local appearance", "own"

_SURROUND = 8  # blocks along an image's longer side, against which local contrast is measured
_BACKBONE_PIXELS, _MAX_ENLARGED = 330_000, 2.5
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
            math.prod(self.crop.size), _BACKBONE_PIXELS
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
    batch: Sequence[Segmented], device: torch.device, kind: str, net: Decoder | None
) -> list[Description]:
    """By that kind of features, of which two need `net`'s backbone. The result is on the host."""
    counts = [max(int(each.labels.max()) + 1, 1) for each in batch]
    labels = move_all([each.labels for each in batch], device)
    if kind == OWN:
        maps = move_all([each.features for each in batch if each.features is not None], device)
        pooled = segment_means([each.float() for each in maps], labels, counts)
    else:
        crops = [each.crop for each in batch]
        images = (each.image for each in batch)
        shown = [x if x.extra is None else replace(x, values=x.extra) for x in images]
        copies = [each.float() for each in working_copies(rgb_on(device, shown), crops)]
        labels = [x[crop.box] for x, crop in zip(labels, crops, strict=True)]
        if kind == APPEARANCE and net is not None:
            rows, sizes = zip(
                *map(partial(mean_appearance, net=net), copies, labels, counts), strict=True
            )
            pooled = torch.cat(rows), torch.cat(sizes)
        else:
            pooled = segment_means(_maps(copies, net), labels, counts)
    means, areas = move_all(pooled, CPU)
    if not means.isfinite().all():
        raise ValueError("features hold NaN or infinite values; replace them, or label them -1")
    pairs = zip(means.split(counts), areas.split(counts), strict=True)
    return [Description(rows.clone(), own / own.sum().clamp(min=1)) for rows, own in pairs]


def _maps(copies: Sequence[Tensor], net: Decoder | None) -> list[Tensor]:
    maps: dict[int, Tensor] = {}
    for places in share_canvases([(x.shape[1], x.shape[2]) for x in copies], may_pad=False):
        rgb = torch.stack([copies[place] for place in places])
        surround = max(rgb.shape[2:]) // _SURROUND + 1
        found = colour_and_texture(rgb, surround) if net is None else _deep(rgb, net)
        maps.update(zip(places, found, strict=True))
    return [maps[place] for place in range(len(copies))]


def _deep(rgb: Tensor, net: Decoder) -> Tensor:
    """The backbone's last map, standardised. It is coarse, so the image is enlarged first."""
    factor = min(math.sqrt(_BACKBONE_PIXELS / rgb[0, 0].numel()), _MAX_ENLARGED)
    rgb = interpolate(rgb, [math.ceil(factor * side) for side in rgb.shape[2:]], mode="bilinear")
    maps = net.backbone(rgb, Canvas([(rgb.shape[2], rgb.shape[3])], rgb.device))
    lateral = net.laterals[-1]
    assert isinstance(lateral, Lateral)
    return lateral.standardised(maps[-1])
