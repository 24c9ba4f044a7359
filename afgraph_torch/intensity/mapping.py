"""From an image's own values to grey or RGB between black and white."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .bands import band_ranges, blended
from .curves import scaled, straight, with_small_objects
from .planes import contiguous
from .ranges import WHITE, Box, Range, as_real, auto_scales, extremes, full_scale, own_white

_DEEP_WHITE = WHITE[torch.uint16]


class BandStack(NamedTuple):
    """B images of one size, in their own dtype.

    Attributes:
        values: `(B, C, H, W)`.
        alpha: `(B, 1, H, W)`.
        kept: `(B, H, W)`, if the image itself masks pixels.
        is_colour: whether the bands are grey or RGB, and so in one unit.
        white: the value of full brightness, where the dtype does not tell.
    """

    values: Tensor
    alpha: Tensor | None
    kept: Tensor | None
    is_colour: bool
    white: float | None = None


def as_float(values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """An image's values in [0, 1]. `dtype` is the one that they had, if they were widened."""
    white = WHITE.get(dtype or values.dtype)
    if white is None:
        return values if values.dtype == torch.float64 else values.float()
    # CUDA would multiply by the inverse of a plain number, and so round unlike the CPU.
    floats = values.float()
    return floats.div_(floats.new_full((), white))


def opacity(band_stack: BandStack, kept: Tensor | None, full: bool) -> Tensor | None:
    """`(B, 1, H, W)` in [0, 1]; None if the images hide nothing.

    Unless `full`, an alpha of a wide dtype may be on another scale than that dtype's.
    """
    if band_stack.alpha is None:
        return None
    alpha, white = as_real(band_stack.alpha), own_white(band_stack.alpha.dtype, band_stack.white)
    alpha = alpha if kept is None else alpha.where(kept[:, None].to(alpha.device), 0)
    low, high = extremes(alpha)
    if not full and band_stack.alpha.element_size() > 1 and high > 0:
        white = white if white / 4 <= high <= 1.25 * white or high <= white == 1 else high
    if low >= white and not alpha.requires_grad:
        return None
    shares = (alpha / alpha.new_full((), white)).clamp(0, 1)
    return shares.to(_float_type(band_stack.values)).to(band_stack.values.device)


class MaskedStack(NamedTuple):
    """A `BandStack` with its transparency and its masks.

    Attributes:
        alpha: from `opacity`.
        kept: `(B, 1, H, W)`.
        boxes: the smallest rectangle that holds each image's kept pixels.
    """

    band_stack: BandStack
    alpha: Tensor | None
    kept: Tensor | None
    boxes: Sequence[Box]

    @property
    def counted(self) -> Tensor | None:
        """`(B, 1, H, W)`: the pixels that are neither masked nor transparent."""
        if self.alpha is None:
            return self.kept
        return (self.alpha > 0) & (True if self.kept is None else self.kept)


def scale_intensities(
    stack: MaskedStack, value_range: str | Sequence[float]
) -> tuple[Sequence[Tensor], list[tuple[Range, ...]]]:
    """Each image's `CheckedImage.values` and `CheckedImage.ranges`."""
    band_stack, counted = stack.band_stack, stack.counted
    values, white = band_stack.values, own_white(band_stack.values.dtype, band_stack.white)
    fits = values.dtype in WHITE and not band_stack.white  # within 0 and white
    if values.is_floating_point():
        values = values if stack.kept is None else values.where(stack.kept, 0)
        low, high = extremes(values)
        fits = low >= 0 and high <= 1 and not band_stack.white
    ranges = ranges_of(band_stack._replace(values=values), counted, stack.boxes, value_range)
    curves, as_it_is = straight(ranges), fits and (ranges == (0, white)).all()
    if value_range == "auto" and not as_it_is:
        curves = with_small_objects(ranges, values, counted)

    if as_it_is and values.dtype != torch.bool:
        shown = as_float(values) if values.is_floating_point() else values
    else:
        shown = along_curves(values, curves)
    if shown.shape[1] > 3:
        shown = blended(as_float(shown), counted)
        if value_range == "auto":
            ranges = _as_array(auto_scales(shown, counted, stack.boxes, None))
            shown = scaled(shown, with_small_objects(ranges, shown, counted))
        shown = shown.clamp(0, 1)
    shown, ends = finished(shown, stack), curves[..., ::3]
    images, stretched = list(shown.unbind()), (ends != (0, white)).any((1, 2))
    if shown.is_floating_point() and not values.is_floating_point() and stretched.any():
        narrow = (shown * _DEEP_WHITE).round_().int().to(torch.uint16)  # half as much to upload
        images = [narrow[n] if stretched[n] else image for n, image in enumerate(images)]
    return images, list(map(as_pairs, ends))


def along_curves(values: Tensor, curves: np.ndarray) -> Tensor:
    return scaled(values, curves).to(_float_type(values)).to(values.device)


def finished(shown: Tensor, stack: MaskedStack) -> Tensor:
    """Up to three bands, as grey or RGB. Transparency shows white, as on a page."""
    if shown.shape[1] == 2:
        shown = pad(as_float(shown), (0, 0, 0, 0, 0, 1))
    if stack.alpha is not None:
        shown = as_float(shown) * stack.alpha + (1 - stack.alpha)
    return contiguous(shown if stack.kept is None else _cleared(shown, stack.kept))


def ranges_of(
    band_stack: BandStack,
    kept: Tensor | None,
    boxes: Sequence[Box],
    value_range: str | Sequence[float],
) -> np.ndarray:
    """`(B, 1 or C, 2)`."""
    values = band_stack.values
    if not isinstance(value_range, str):
        return np.array([[value_range]] * len(values), float)
    if value_range == "full" or values.dtype == torch.bool:
        return _as_array([full_scale(values, band_stack.white)] * len(values))
    if band_stack.is_colour or values.shape[1] == 1:
        return _as_array(auto_scales(values, kept, boxes, band_stack.white))
    return band_ranges(values, kept, boxes, band_stack.white)


def _as_array(scales: Sequence[Sequence[float]]) -> np.ndarray:
    return np.array([[scale[:2]] for scale in scales], float)


def as_pairs(ranges: np.ndarray) -> tuple[Range, ...]:
    pairs = tuple((low, high) for low, high in ranges.tolist())
    return pairs[:1] if len(set(pairs)) == 1 else pairs


def _float_type(values: Tensor) -> torch.dtype:
    return torch.float64 if values.dtype == torch.float64 else torch.float32


def _cleared(values: Tensor, kept: Tensor) -> Tensor:
    if values.dtype == torch.uint16:  # for which torch has few kernels
        return values.view(torch.int16).where(kept, 0).view(torch.uint16)
    return values.where(kept, 0)
