"""Colour, gradient and texture cues: the fixed front of the boundary model."""

import torch
from kornia.color import rgb_to_lab
from kornia.filters import box_blur, spatial_gradient
from torch import Tensor
from torch.nn.functional import avg_pool2d

N_CUES = 10


def pixel_cues(rgb: Tensor) -> Tensor:
    """Ten cues at half resolution, each of about unit spread.

    They are Lab; the energy of L's two first and three second derivatives, which is texture;
    the gradient of ab; and the gradient of L over its local mean.

    Args:
        rgb: `(B, 3, H, W)` in [0, 1].

    Returns:
        `(B, 10, ceil(H / 2), ceil(W / 2))`.
    """
    lab = rgb_to_lab(rgb)
    lightness = lab[:, :1]
    first, second = (_halve(spatial_gradient(lightness, order=n)[:, 0].square()) for n in (1, 2))
    lab = _halve(lab)
    chroma = spatial_gradient(lab[:, 1:]).square().sum((1, 2))[:, None]
    gradient = _level(first.sum(1, keepdim=True))
    cues = [
        (lab[:, :1] - 50) / 25,
        lab[:, 1:] / 20,
        _level(first) - 1,
        _level(second) - 1,
        _level(4 * chroma) - 1,
        2 * (gradient - box_blur(gradient, 9, border_type="replicate", separable=True)),
    ]
    return torch.cat(cues, 1)


def _halve(maps: Tensor) -> Tensor:
    return avg_pool2d(maps, 2, ceil_mode=True)


def _level(energy: Tensor) -> Tensor:
    """Log amplitude, with a finite slope where the picture is flat."""
    return 0.5 * torch.log1p(energy)
