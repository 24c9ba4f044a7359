"""Masks as labelling tools and networks make them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..io.pillow import from_pil
from ..io.raster import Raster
from .arrays import as_tensor

_RARE = 0.01  # a share of the dark pixels


def as_mask(mask: Any, size: Sequence[int]) -> Tensor:
    """`(H, W)` booleans, from a PIL image, an array or a tensor."""
    if isinstance(mask, Image.Image):
        mask = mask_of_raster(from_pil(mask, stored=True), lossy=mask.format == "JPEG")
    kept, size = as_tensor(mask).detach(), tuple(size)
    if kept.shape not in (size, (1, *size), (*size, 1)):
        raise ValueError(f"mask has shape {tuple(kept.shape)}; it must be {size}, as (H, W)")
    return _binary(kept.reshape(size))


def mask_of_raster(raster: Raster, lossy: bool = False) -> np.ndarray:
    """`(H, W)` booleans from stored values. A `lossy` file's black is not quite zero."""
    bands = list(raster.colours or [0])
    values = np.nan_to_num(raster.pixels[..., bands]).max(-1)
    kept = values > max(values.max() / 2, 16) if lossy else _binary(as_tensor(values)).numpy()
    alpha = None if raster.alpha is None else raster.pixels[..., raster.alpha]
    if alpha is not None and alpha.min() < alpha.max() / 2:
        opaque = alpha > alpha.max() / 2
        # A shape that is drawn or cut out counts in any colour. White on black counts as ever.
        inside = values[opaque]
        is_binary = ((inside == 0) | (inside == inside.max())).mean() > 0.95
        kept = kept & opaque if is_binary and inside.any() else opaque
    has_data = raster.kept_in(bands)
    return kept if has_data is None else kept & has_data


def _binary(mask: Tensor) -> Tensor:
    """Above half, in a soft mask. Labels and hard masks keep whatever is not zero."""
    if mask.dtype == torch.bool:
        return mask
    values = mask.float().nan_to_num(0)
    fraction = (values - values.round()).abs().amax()
    low, high, fraction = torch.stack([*values.aminmax(), fraction]).tolist()
    if fraction and low > -0.25 and high < 1.25:  # probabilities, perhaps resampled
        return values > 0.5
    if low < 0 < high and (fraction or low < -1 or high <= 1):  # logits
        return values > 0
    white = 255 if high < 300 else 65535
    if fraction and high < white / 2:
        raise ValueError(
            f"mask holds fractions up to {high:.4g}, so it is unclear which pixels it keeps; "
            "pass booleans, such as mask > threshold"
        )
    soft = high > white / 2 and (fraction or _is_soft(values / white))
    return values > (white / 2 if soft else 0) if high > 0 else values != 0


def _is_soft(shares: Tensor) -> bool:
    """Tell a soft mask from labels.

    Its dark pixels are seldom quite zero, or its greys lie on slopes, where labels are plateaus.
    """
    above, below = (max_pool2d(side[None], 5, 1, 2)[0] > side for side in (shares, -shares))
    grey = (shares - 0.5).abs() < 0.3
    counts = torch.stack([shares < 0.1, shares == 0, grey, grey & above & below, shares > 0.9])
    dark, zero, greys, sloping, bright = counts.sum((1, 2)).tolist()
    return bool(sloping > greys / 2 or (zero < _RARE * dark and greys < bright))
