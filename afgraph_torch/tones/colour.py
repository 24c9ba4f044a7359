"""CIE Lab under D65."""

import torch
from kornia.color import rgb_to_linear_rgb
from torch import Tensor

from ..engine.transfers import upload

RGB_TO_XYZ = (
    (0.412453, 0.357580, 0.180423),
    (0.212671, 0.715160, 0.072169),
    (0.019334, 0.119193, 0.950227),
)
WHITE_POINT = (0.95047, 1.0, 1.08883)
_KNEE = 0.008856  # below it the cube root gives way to a line


def rgb_to_lab(rgb: Tensor) -> Tensor:
    """`(..., 3, H, W)` sRGB in [0, 1] to Lab.

    Kornia's own conversion is a convolution off the CPU, and waits for two uploads.
    """
    constants = upload([*RGB_TO_XYZ, WHITE_POINT], rgb.device, rgb.dtype)
    xyz = torch.einsum("oi,...ihw->...ohw", constants[:3], rgb_to_linear_rgb(rgb)).contiguous()
    x, y, z = compress(xyz / constants[3, :, None, None]).unbind(-3)
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], -3)


def compress(shares: Tensor) -> Tensor:
    """Lab's response to shares of the white point."""
    return torch.where(shares > _KNEE, shares.clamp(min=_KNEE) ** (1 / 3), 7.787 * shares + 4 / 29)
