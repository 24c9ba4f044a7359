"""CIE Lab under D65.

Kornia's conversion is a convolution off the CPU, waits for two uploads, and takes a fifth as long
to import as torch does. So the formulas are written out, and a test holds them against it.
"""

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import upload

RGB_TO_XYZ = (
    (0.412453, 0.357580, 0.180423),
    (0.212671, 0.715160, 0.072169),
    (0.019334, 0.119193, 0.950227),
)
WHITE_POINT = (0.95047, 1.0, 1.08883)
_TO_LAB = ((0, 116, 0), (500, -500, 0), (0, 200, -200))
_TOE = 0.04045  # below it sRGB's power gives way to a line
_KNEE = 0.008856  # and Lab's cube root


def rgb_to_lab(rgb: Tensor) -> Tensor:
    """`(..., 3, H, W)` sRGB in [0, 1] to Lab."""
    constants = upload([*RGB_TO_XYZ, WHITE_POINT], rgb.device, rgb.dtype)
    xyz = torch.einsum("oi,...ihw->...ohw", constants[:3], linear_light(rgb)).contiguous()
    x, y, z = compress(xyz / constants[3, :, None, None]).unbind(-3)
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], -3)


def linear_light(values: Tensor) -> Tensor:
    """sRGB's values, as shares of white's light."""
    powered = ((values.clamp(min=_TOE) + 0.055) / 1.055) ** 2.4
    return torch.where(values > _TOE, powered, values / 12.92)


def compress(shares: Tensor) -> Tensor:
    """Lab's response to shares of the white point."""
    return torch.where(shares > _KNEE, shares.clamp(min=_KNEE) ** (1 / 3), 7.787 * shares + 4 / 29)


def pixels_to_lab(rgb: Tensor) -> Tensor:
    """Convert `(B, 3, H, W)` RGB to Lab, within 0.001 of `rgb_to_lab` and faster.

    Each curve is its line up to the bend, plus its power from there on. That needs no `where`,
    and `exp` and `log` are far quicker than `pow`.
    """
    toe = ((_TOE + 0.055) / 1.055) ** 2.4
    powered = rgb.clamp(min=_TOE).add_(0.055).div_(1.055).log().mul_(2.4).exp_()
    light = rgb.clamp(max=_TOE).div_(12.92).sub_(toe).add_(powered)
    to_shares = np.array(RGB_TO_XYZ) / np.array(WHITE_POINT)[:, None]
    to_shares, to_lab = (
        upload([to_shares, _TO_LAB], rgb.device, rgb.dtype).expand(len(rgb), -1, -1, -1).unbind(1)
    )
    shares = to_shares.bmm(light.flatten(2))
    roots = shares.clamp(min=_KNEE).log().mul_(1 / 3).exp_()
    response = shares.clamp(max=_KNEE).sub_(_KNEE).mul_(7.787).add_(roots)
    lab = to_lab.bmm(response)
    lab[:, 0] -= 16
    return lab.view_as(rgb)
