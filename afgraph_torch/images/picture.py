"""The door: whatever a user calls an image becomes a checked `Picture`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..engine.devices import CPU
from ..engine.transfers import download, move_all
from ..linalg.grouping import end_to_end
from .decoding import pil_to_array, read_image

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor

Box = tuple[slice, slice]

_WHITE = {torch.uint8: 255, torch.uint16: 65535, torch.bool: 1}
_SLACK = 1e-5  # rounding in a user's own arithmetic is not an error


@dataclass(frozen=True, eq=False)
class Picture:
    """A checked image.

    Attributes:
        values: `(1 or 3, H, W)`, zero where left out: uint8, uint16, or float in [0, 1].
            Integers stay so until they are on the device, since they are less to upload.
        mask: `(H, W)`, False where left out; None if nothing is.
        kept: the smallest rectangle that holds all of the mask.
    """

    values: Tensor
    mask: Tensor | None = None
    kept: Box | None = None

    @property
    def size(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    @property
    def box(self) -> Box:
        return self.kept or (slice(0, self.size[0]), slice(0, self.size[1]))

    @property
    def rgb(self) -> Tensor:
        """`(3, H, W)` float in [0, 1]."""
        return as_float(self.values).expand(3, -1, -1)


def move_pictures(pictures: Sequence[Picture], device: torch.device) -> list[Picture]:
    """Several pictures on `device`, by one copy."""
    masks = [each.mask for each in pictures if each.mask is not None]
    moved = move_all([*(each.values for each in pictures), *masks], device)
    moved_masks = iter(moved[len(pictures) :])
    return [
        replace(each, values=values, mask=None if each.mask is None else next(moved_masks))
        for each, values in zip(pictures, moved, strict=False)
    ]


def on_host(pictures: Sequence[Picture]) -> list[Picture]:
    """As the CPU kernels take them: outside autograd, and no wider than float32."""
    values = (each.values.detach() for each in pictures)
    narrow = (each.float() if each.dtype == torch.float64 else each for each in values)
    return move_pictures([replace(p, values=v) for p, v in zip(pictures, narrow, strict=True)], CPU)


def rgb_on(device: torch.device, pictures: Sequence[Picture]) -> list[Tensor]:
    """Each picture's `rgb` on `device`, for one upload and one conversion of each dtype."""
    images = move_all([each.values for each in pictures], device)
    for dtype in {each.dtype for each in images} & set(_WHITE):
        places = [place for place, each in enumerate(images) if each.dtype == dtype]
        flat = as_float(end_to_end([images[place].flatten(0, 1) for place in places]))
        parts = flat.split([images[place].numel() for place in places])
        for place, part in zip(places, parts, strict=True):
            images[place] = part.view(images[place].shape)
    return [each.expand(3, -1, -1) for each in images]


def load_picture(image: ImageLike, mask: Any = None) -> Picture:
    """Read and check one image. Only a float64 tensor is kept in double precision."""
    if isinstance(image, str | os.PathLike):
        pixels = read_image(image)
        try:
            return load_picture(pixels, mask)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{os.fspath(image)}: {error}") from None
    channels = _channels_first(pil_to_array(image) if isinstance(image, Image.Image) else image)
    return _pictures(channels[None], [mask])[0]


def load_stack(images: Tensor, masks: Sequence[Any]) -> list[Picture]:
    """Check `(B, C, H, W)` in one go, which on a GPU is one wait in place of B."""
    _channels_first(images[0])
    return _pictures(images, masks)


def _pictures(stack: Tensor, masks: Sequence[Any]) -> list[Picture]:
    if all(mask is None for mask in masks):
        return [Picture(values) for values in _checked_values(stack, None)]
    everything = torch.ones(stack.shape[2:], dtype=torch.bool)
    given = [everything if mask is None else as_mask(mask, stack.shape[2:]) for mask in masks]
    kept = torch.stack(move_all(given, stack.device))
    boxes = map(_box, *download(kept.any(2), kept.any(1)))
    return list(map(Picture, _checked_values(stack, kept[:, None]), kept, boxes))


def _box(rows: np.ndarray, columns: np.ndarray) -> Box:
    if not rows.any():
        raise ValueError("mask leaves out every pixel; True marks the pixels to segment")
    y, x = np.flatnonzero(rows).tolist(), np.flatnonzero(columns).tolist()
    return slice(y[0], y[-1] + 1), slice(x[0], x[-1] + 1)


def as_tensor(array: Any) -> Tensor:
    """A plain tensor from any array: read-only, reversed or of foreign byte order."""
    if isinstance(array, Tensor):
        return array.as_subclass(Tensor) if type(array).__module__.startswith("torchv") else array
    array = np.asarray(array)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected an array of numbers, got dtype {array.dtype}")
    return torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))


def as_mask(mask: Any, size: tuple[int, ...]) -> Tensor:
    kept = as_tensor(mask)
    if kept.shape not in (size, (1, *size)):
        raise ValueError(f"mask has shape {tuple(kept.shape)}; it must be {tuple(size)}, as (H, W)")
    if kept.is_floating_point() and not ((kept == 0) | (kept == 1)).all():
        raise ValueError("mask holds fractions; pass booleans, True for the pixels to segment")
    return kept.reshape(size).bool()


def _channels_first(image: Any) -> Tensor:
    if not isinstance(image, np.ndarray | Tensor):
        raise TypeError(
            f"expected a path, a PIL image, a NumPy array or a tensor, got {type(image).__name__}"
        )
    shape, pixels = tuple(image.shape), as_tensor(image)
    if 0 in shape:
        raise ValueError(f"the image is empty, with shape {shape}; it needs at least one pixel")
    if isinstance(image, np.ndarray):
        pixels = pixels.float() if pixels.dtype == torch.float64 else pixels
        if len(shape) == 3 and shape[2] <= 4 and (shape[2] != 2 or shape[0] not in (1, 3, 4)):
            return pixels.permute(2, 0, 1)
        expected = "a NumPy image must be (H, W) or (H, W, C) with up to 4 channels"
        fix = "transpose(1, 2, 0) if its channels come first, and pass a batch as a list"
    else:
        if len(shape) == 3 and shape[0] in (1, 3, 4):
            return pixels
        expected = "an image tensor must be (H, W), (C, H, W) or (B, C, H, W) with C of 1, 3 or 4"
        fix = "permute it if its channels come last, and pass other channels as features="
    if len(shape) == 2:
        return pixels[None]
    raise ValueError(f"{expected}, got shape {shape}; {fix}")


def _checked_values(stack: Tensor, kept: Tensor | None) -> Tensor:
    if not (stack.is_floating_point() or stack.dtype in _WHITE):
        raise TypeError(
            f"an image of dtype {str(stack.dtype).removeprefix('torch.')} has no known range; "
            "convert it to uint8, uint16 or float in [0, 1]"
        )
    has_alpha, values = stack.shape[1] in (2, 4), stack.contiguous()
    if has_alpha or kept is not None or stack.dtype not in (torch.uint8, torch.uint16):
        values = as_float(values)
    if kept is not None:
        values = values.where(kept, 0)
    if stack.is_floating_point():
        values = _check_range(values)
    if has_alpha:  # transparency shows white, as on a page
        values = values[:, :-1] * values[:, -1:] + (1 - values[:, -1:])
        values = values if kept is None else values.where(kept, 0)
    return values


def as_float(values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """A picture's values in [0, 1]. `dtype` is the one that they had, if they were widened."""
    white = _WHITE.get(dtype or values.dtype)
    if white is None:
        return values if values.dtype == torch.float64 else values.float()
    # CUDA would multiply by the inverse of a plain number, and so round unlike the CPU.
    floats = values.float()
    return floats.div_(floats.new_full((), white))


def _check_range(values: Tensor) -> Tensor:
    low, high = torch.stack(values.detach().aminmax()).tolist()
    if not np.isfinite([low, high]).all():
        raise ValueError(
            "the image holds NaN or infinite values; replace them, or leave them out with mask="
        )
    if low < -_SLACK or high > 1 + _SLACK:
        raise ValueError(
            f"a float image must lie in [0, 1], found [{low:.4g}, {high:.4g}]; "
            "rescale it (divide by 255, or undo its normalisation) or pass uint8"
        )
    return values.clamp(0, 1) if low < 0 or high > 1 else values
