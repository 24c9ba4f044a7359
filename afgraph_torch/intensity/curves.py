"""From values to [0, 1]: straight over their bulk, and squeezed beyond it if objects lie there.

A curve is four rising values: black, the two ends of its straight part, and white.
"""

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import download, upload
from .ranges import as_real
from .statistics import solid_extremes

# In spans of the straight part.
_BEYOND, _BEYOND_A_PHOTOGRAPH = (
    0.1,
    0.3,
)  # how far out an object must lie; ringing from resampling stays below it
_ROOM, _KNEE = 1.5, 0.25


def straight(ranges: np.ndarray) -> np.ndarray:
    """`(..., 2)` ranges as `(..., 4)` curves that clip at their ends."""
    return ranges.repeat(2, -1)


def with_small_objects(ranges: np.ndarray, values: Tensor, kept: Tensor | None) -> np.ndarray:
    """`(B, 1 or C, 2)` ranges, as curves that reach the objects which they would clip away.

    Args:
        kept: `(B, 1, H, W)`.
    """
    real = as_real(values.detach())
    seen = real.new_ones((), dtype=torch.bool) if kept is None else kept.to(real.device)
    if real.is_cpu:  # where a pass over all values is cheaper than a search, and costs no wait
        ends = torch.stack([real.amin((2, 3)), real.amax((2, 3))], 2).numpy()
        if (reaching(ranges, ends) == straight(ranges)).all():
            return straight(ranges)
    return reaching(ranges, *download(solid_extremes(real, seen)))


def reaching(ranges: np.ndarray, extremes: np.ndarray) -> np.ndarray:
    """Curves from `(..., 1 or C, 2)` ranges and `(..., C, 2)` extremes."""
    (low, high), (least, most) = np.moveaxis(ranges, -1, 0), np.moveaxis(extremes, -1, 0)
    if low.shape[-1] == 1:
        least, most = least.min(-1, keepdims=True), most.max(-1, keepdims=True)
    usual = (low == 0) & np.isin(high, (1, 255, 65535))
    margin = np.where(usual, _BEYOND_A_PHOTOGRAPH, _BEYOND) * (high / 2 - low / 2)
    black = np.where(low / 2 - least / 2 > margin, least, low)
    white = np.where(most / 2 - high / 2 > margin, most, high)
    return np.stack([black, low, high, white], -1)


def scaled(values: Tensor, curves: np.ndarray) -> Tensor:
    """`(B, C, H, W)` to floats in [0, 1], along `(B, 1 or C, 4)` curves."""
    real = as_real(values)
    halves = upload(curves / 2, real.device, real.dtype)[..., None, None]  # which cannot overflow
    black, low, high, white = halves.unbind(2)
    shares = (real / 2).sub_(low).div_(high - low)
    if (curves[..., ::2] == curves[..., 1::2]).all():
        return shares.clamp(0, 1)
    below, above = (((x / (high - low)).clamp(max=1e30)) for x in (low - black, white - high))
    # With this much room the slope does not jump where the straight part ends.
    under, over = ((_KNEE * (x / _KNEE).log1p()).clamp(max=_ROOM) for x in (below, above))
    bent = under * (1 - _squeezed(-shares, below)) + over * _squeezed(shares - 1, above)
    return ((shares.clamp(0, 1) + bent) / (1 + under + over)).clamp(0, 1)


def _squeezed(excess: Tensor, reach: Tensor) -> Tensor:
    """Map values from 0 to `reach` into [0, 1], on a logarithmic scale."""
    return (excess.relu().minimum(reach) / _KNEE).log1p() / (reach / _KNEE).log1p().clamp(min=1e-9)
