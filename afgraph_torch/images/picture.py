"""The door: whatever a user calls an image becomes a checked `Picture`."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .decoding import pil_to_array, read_image

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor

_WHITE = {torch.uint8: 255, torch.uint16: 65535, torch.bool: 1}
_SLACK = 1e-5  # rounding in a user's own arithmetic is not an error


@dataclass(frozen=True, eq=False)
class Picture:
    """A checked image.

    Attributes:
        rgb: `(3, H, W)` float in [0, 1], zero where left out.
        mask: `(H, W)`, False where left out; None if nothing is.
    """

    rgb: Tensor
    mask: Tensor | None = None

    @property
    def size(self) -> tuple[int, int]:
        return self.rgb.shape[1], self.rgb.shape[2]

    def to(self, device: torch.device) -> "Picture":
        return Picture(self.rgb.to(device), self.mask)

    def on_host(self) -> "Picture":
        """As the CPU kernels take it: float32, and outside autograd."""
        mask = None if self.mask is None else self.mask.cpu()
        return Picture(self.rgb.detach().cpu().float(), mask)


def load_picture(image: ImageLike, mask: Any = None) -> Picture:
    """Read and check one image. Only a float64 tensor is kept in double precision."""
    if isinstance(image, str | os.PathLike):
        pixels = read_image(image)
        try:
            return load_picture(pixels, mask)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{os.fspath(image)}: {error}") from None
    channels = _channels_first(pil_to_array(image) if isinstance(image, Image.Image) else image)
    if mask is None:
        return Picture(_to_rgb(channels))
    kept = as_mask(mask, channels.shape[1:]).to(channels.device)
    return Picture(_to_rgb(channels, kept), kept)


def load_stack(images: Tensor) -> list[Picture]:
    """Check `(B, C, H, W)` in one go, which on a GPU is one wait in place of B."""
    _channels_first(images[0])
    return [Picture(rgb) for rgb in _to_rgb(as_tensor(images))]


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
    kept = kept.reshape(size) != 0
    if not kept.any():
        raise ValueError("mask leaves out every pixel; True marks the pixels to segment")
    return kept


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


def _to_rgb(channels: Tensor, kept: Tensor | None = None) -> Tensor:
    dtype = torch.float64 if channels.dtype == torch.float64 else torch.float32
    if not (channels.is_floating_point() or channels.dtype in _WHITE):
        raise TypeError(
            f"an image of dtype {str(channels.dtype).removeprefix('torch.')} has no known range; "
            "convert it to uint8, uint16 or float in [0, 1]"
        )
    values = channels.to(dtype, memory_format=torch.contiguous_format)
    if kept is not None:
        values = values.where(kept, 0)
    if channels.dtype in _WHITE:
        values = values.div_(_WHITE[channels.dtype])
    else:
        values = _check_range(values)
    if values.shape[-3] in (2, 4):  # transparency shows white, as on a page
        alpha = values[..., -1:, :, :]
        values = values[..., :-1, :, :] * alpha + (1 - alpha)
    return values.expand(*values.shape[:-3], 3, -1, -1)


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
