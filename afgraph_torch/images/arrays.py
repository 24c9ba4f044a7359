"""Arrays, tensors and masks as users pass them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(array: Any) -> Tensor:
    """A plain tensor from any array: read-only, reversed or of foreign byte order."""
    if isinstance(array, Tensor):
        return array.as_subclass(Tensor) if type(array).__module__.startswith("torchv") else array
    array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected an array of numbers, got dtype {array.dtype}")
    dtype = np.dtype(f"{array.dtype.kind}{min(array.itemsize, 8)}")
    return torch.from_numpy(np.array(array, dtype, order="C"))


def as_mask(mask: Any, size: tuple[int, ...]) -> Tensor:
    """`(H, W)` booleans."""
    kept = as_tensor(mask)
    if kept.shape not in (size, (1, *size)):
        raise ValueError(f"mask has shape {tuple(kept.shape)}; it must be {tuple(size)}, as (H, W)")
    if kept.is_floating_point() and not ((kept == 0) | (kept == 1)).all():
        raise ValueError("mask holds fractions; pass booleans, True for the pixels to segment")
    return kept.reshape(size).bool()


def count_channels(shape: tuple[int, ...], is_array: bool, any_count: bool) -> int:
    """An array's channels come last, and a tensor's first. A layout that seems swapped is refused.

    Args:
        any_count: whether the user has named bands, and so vouches for the layout.
    """
    if 0 in shape:
        raise ValueError(f"the image is empty, with shape {shape}; it needs at least one pixel")
    if len(shape) == 2:
        return 1
    if is_array:
        usual = len(shape) == 3 and shape[2] <= 4 and (shape[2] != 2 or shape[0] not in (1, 3, 4))
        expected = "a NumPy image must be (H, W), (H, W, C) or (B, H, W, C) with up to 4 channels"
        fix = "transpose(1, 2, 0) if its channels come first"
    else:
        usual = len(shape) == 3 and shape[0] in (1, 3, 4)
        expected = "an image tensor must be (H, W), (C, H, W) or (B, C, H, W) with C of 1, 3 or 4"
        fix = "permute it if its channels come last"
    if usual or (any_count and len(shape) == 3):
        return shape[2 if is_array else 0]
    raise ValueError(f"{expected}, got shape {shape}; {fix}, or name its channels with bands=")
