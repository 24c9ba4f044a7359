"""Arrays and tensors as users pass them, and which of their axes is which."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..intensity.planes import contiguous_copy

_FEW_BANDS = 16
_PATCH_SIDES, _CLASS_AND_REGISTER_TOKENS, _LEAST_TOKEN_WIDTH = (8, 14, 16, 32), (1, 2, 5), 32
_SMALLEST_TELLING_SIDE = 7  # smaller maps have nearly any aspect ratio, by rounding


def as_tensor(array: Any) -> Tensor:
    """A plain tensor from any array: read-only, reversed or of foreign byte order."""
    if isinstance(array, Tensor):
        return array.as_subclass(Tensor) if type(array).__module__.startswith("torchv") else array
    if isinstance(array, Mapping):  # as the models of transformers and torchvision return
        raise TypeError(f"expected a tensor or an array; pass one of its {list(array)[:6]}")
    array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected an array of numbers, got dtype {array.dtype}")
    dtype = np.dtype(f"{array.dtype.kind}{min(array.itemsize, 8)}")
    is_native = array.dtype == dtype
    return torch.from_numpy(contiguous_copy(array) if is_native else array.astype(dtype, "C"))


def count_channels(shape: tuple[int, ...], is_array: bool, any_count: bool) -> int:
    """An array's channels come last, and a tensor's first. A layout that seems swapped is refused.

    Args:
        any_count: whether the user has named bands, so that any number of them will do.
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
    if usual:
        return shape[2 if is_array else 0]
    if not (any_count and len(shape) == 3):
        frames = " If it is a stack of grey frames, pass list(stack)" if len(shape) == 3 else ""
        raise ValueError(
            f"{expected}, got shape {shape}; {fix}, or name its channels with bands=.{frames}"
        )
    count, middle, side = shape[::-1] if is_array else shape
    if _is_thin(side, middle, count) or _FEW_BANDS < count == middle < side:
        kind = "an array" if is_array else "a tensor"
        line = "np.moveaxis(image, 0, -1)" if is_array else "image.permute(2, 0, 1)"
        raise ValueError(
            f"as {kind}, shape {shape} has {count} bands, so its axes seem swapped; pass {line}. "
            "If they are not, pad the image and leave the padding out with mask=. "
            "If it is a stack of grey frames, pass list(stack)"
        )
    return count


def _is_thin(side: int, *others: int) -> bool:
    return side < min(others) and (side <= _FEW_BANDS or 2 * side <= min(others))


def refuse_tokens(name: str, shape: Sequence[int], size: Sequence[int]) -> None:
    """Refuse a transformer's `(..., N, C)` tokens. As N x C pixels they would pass unnoticed."""
    if len(shape) not in (2, 3) or tuple(shape[-2:]) == tuple(size) or 0 in (*shape, *size):
        return
    count, width = shape[-2:]
    grids = {(size[0] // side) * (size[1] // side) for side in _PATCH_SIDES}

    def is_grid(patches: int) -> bool:
        return patches >= 4 and (patches in grids or math.isqrt(patches) ** 2 == patches)

    has_extra = any(is_grid(count - extra) for extra in _CLASS_AND_REGISTER_TOKENS)
    if _has_plausible_aspect(count, width, size):
        # Only a batch of one, with a class token, can be told from maps of that shape.
        are_tokens = count != width and width % 64 == 0 and has_extra and math.prod(shape[:-2]) == 1
    else:
        has_channels_last = len(shape) == 3 and _has_plausible_aspect(shape[0], count, size)
        is_short = math.prod(shape[:-2]) < width / 4 and not (has_channels_last and shape[0] > 1)
        are_tokens = (has_extra or is_grid(count)) and width >= _LEAST_TOKEN_WIDTH and is_short
    if are_tokens:
        raise ValueError(
            f"{name} of shape {tuple(shape)} seem to be a transformer's tokens; for a grid of "
            "h x w patches, pass tokens[:, -h * w :].mT.unflatten(-1, (h, w)). "
            "If they are maps, resize them to the image's aspect ratio"
        )


def _misfit(height: int, width: int, size: Sequence[int]) -> float:
    return abs(math.log(height * size[1] / (width * size[0])))


def _has_plausible_aspect(height: int, width: int, size: Sequence[int]) -> bool:
    """A network keeps the image's aspect ratio, up to rounding, or works on a square."""
    return height == width or _misfit(height, width, size) <= 1 / min(height, width)


def check_channels_first(name: str, maps: Tensor, size: Sequence[int]) -> None:
    """Refuse `(h, w, C)` maps for an image of `size`. As `(C, h, w)` they would pass unnoticed."""
    shape = maps.shape[-3:]
    misfit, is_plausible = partial(_misfit, size=size), partial(_has_plausible_aspect, size=size)
    refuse_tokens(name, maps.shape, size)
    if tuple(shape[1:]) == tuple(size) or 0 in (*shape, *size):
        return
    fits_better = shape[1] > 1 and misfit(*shape[1:]) > misfit(*shape[:2]) + math.log(2)
    if min(shape[:2]) >= _SMALLEST_TELLING_SIDE and is_plausible(*shape[:2]):
        # The shapes alone may allow both, but probabilities show which axis is the classes'.
        first, last = _sums_to_one(maps)
        fits_better |= not first and (last or not is_plausible(*shape[1:]))
    if fits_better or tuple(shape[:2]) == tuple(size):
        raise ValueError(
            f"{name} of shape {tuple(shape)} seem to have their channels last, for an image of "
            f"{tuple(size)}; pass np.moveaxis({name}, -1, -3), or {name}.movedim(-1, -3) in torch. "
            "If they have not, resize them to the image's aspect ratio"
        )


def _sums_to_one(maps: Tensor) -> list[bool]:
    """Whether `(..., a, b, c)` maps do so along `a`, and along `c`."""
    errors = [(maps.detach().float().sum(axis) - 1).abs().amax() for axis in (-3, -1)]
    return list((torch.stack(errors) < 0.02).tolist())
