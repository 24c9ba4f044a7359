"""Interleaved 8-bit colours as planes. NumPy and torch take several times as long over this."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.jit import kernel


def contiguous_copy(array: np.ndarray) -> np.ndarray:
    """Copy an array into C order. It is quick for a `(3, H, W)` view of `(H, W, 3)` bytes."""
    is_rgb = array.dtype == np.uint8 and array.ndim == 3 and len(array) == 3
    if not is_rgb or array.strides != (1, 3 * array.shape[2], 3):
        return np.array(array, order="C")
    planes, pixels = np.empty(array.shape, np.uint8), array.transpose(1, 2, 0).reshape(-1)
    pixels.flags.writeable = False  # so that one compiled kernel serves read-only arrays too
    _deinterleave(pixels, *planes.reshape(3, -1))
    return planes


def contiguous(images: Tensor) -> Tensor:
    """Bring `(B, C, H, W)` images into C order, if they are not."""
    is_plain = type(images) is Tensor and images.is_cpu and images.dtype == torch.uint8
    if images.is_contiguous() or not is_plain or len(images) > 1:
        return images.contiguous()
    return torch.from_numpy(contiguous_copy(images.numpy()[0])[None])


@kernel
def _deinterleave(pixels: np.ndarray, red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> None:
    for i in range(len(red)):
        red[i], green[i], blue[i] = pixels[3 * i], pixels[3 * i + 1], pixels[3 * i + 2]
