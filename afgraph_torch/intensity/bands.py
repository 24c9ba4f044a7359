"""Bands that are not colours: their ranges, and their blend into three."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..engine.precision import full_precision
from ..engine.transfers import download, upload
from .ranges import Box, auto_scales, sampled
from .statistics import tails

UNLIKE = 4  # times the span of one band, that all together may have and still share a range
SAMPLE_PIXELS = 50_000

# The colour that each principal component shows as: brightness, two hues, and then blends.
_DIRECTIONS = np.array([
    [1, 1, 1], [1, 0, -1], [-1, 2, -1], [3, -1, 1], [-1, 1, 3], [2, 3, -2], [1, -2, 3], [-3, 1, 0],
])  # fmt: skip


def band_ranges(
    values: Tensor, kept: Tensor | None, boxes: Sequence[Box], white: float | None
) -> np.ndarray:
    """`(B, C, 2)`: one range for all bands of an image, unless it would flatten some of them."""
    count = values.shape[1]
    shared = auto_scales(values, kept, boxes, white)
    ranges = np.array([[scale[:2]] * count for scale in shared], float)
    apart = (
        values.flatten(0, 1)[:, None],
        None if kept is None else kept.repeat_interleave(count, 0),
    )
    own = auto_scales(*apart, [box for box in boxes for _ in range(count)], white)
    (ends,) = download(tails(*sampled(*apart, None, SAMPLE_PIXELS), 0.001))
    spans = np.ptp(ends / 2, axis=1).reshape(-1, count)
    for place, (low, high, _) in enumerate(shared):
        scales, narrow = own[place * count :][:count], spans[place] < (high / 2 - low / 2) / UNLIKE
        if (narrow & [not scale.blank for scale in scales]).any():
            ranges[place] = [scale[:2] for scale in scales]
    return ranges


def blended(values: Tensor, kept: Tensor | None) -> Tensor:
    """More than three bands in [0, 1], to `(B, 3, H, W)` around that range.

    The leading principal components make the image. The next five are mixed in too, so that
    what only a faint band shows still has a colour of its own. Gradients take the mix as fixed.
    """
    with full_precision(values.device) as guard_backward:
        few, seen = sampled(values.detach(), kept, None, SAMPLE_PIXELS)
        few, weights = few.where(seen, 0).flatten(2), seen.flatten(2).to(few.dtype)
        means = few.sum(2, keepdim=True) / weights.sum(2, keepdim=True).clamp(min=1)
        centred = (few - means) * weights
        (scatter,) = download(centred @ centred.mT)
        mix = upload(np.stack(list(map(mix_of, scatter))), values.device, values.dtype)
        shown = mix @ values.flatten(2) + (means.mean(1, keepdim=True) - mix @ means)
        guard_backward(shown)
    return shown.unflatten(2, values.shape[2:])


def mix_of(scatter: np.ndarray) -> np.ndarray:
    """`(3, C)` from the bands' scatter. Bands that are all equal come out as that grey."""
    axes = np.linalg.eigh(scatter.astype(float))[1][:, ::-1].T[: len(_DIRECTIONS)]
    axes = axes * np.sign(axes @ np.linspace(2, 1, len(scatter)) + 1e-12)[:, None]
    directions = _DIRECTIONS / np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)
    mix: np.ndarray = directions[: len(axes)].T @ axes * (3 / len(scatter)) ** 0.5
    return mix
