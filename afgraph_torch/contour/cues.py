"""Colour, gradient and texture cues: the fixed front of the boundary model.

Fitted weights depend on every factor here. So the filters are written out, and not taken from a
library, whose scaling may change between its releases.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, pad

from ..engine.transfers import upload
from ..images.canvas import Canvas
from ..tones.colour import rgb_to_lab

N_CUES = 10
LIGHTNESS_SLOPES, CHROMA_SLOPE, RELATIVE_SLOPE = slice(3, 5), slice(8, 9), slice(9, 10)

_SMOOTH, _SLOPE = np.array([1, 2, 1]) / 4, np.array([-1, 0, 1]) / 2
_SOBEL = np.stack([np.outer(_SMOOTH, _SLOPE), np.outer(_SLOPE, _SMOOTH)])  # d/dx, d/dy
_FLAT, _TILT, _BEND = (
    np.convolve(*pair) for pair in ((_SMOOTH, _SMOOTH), (_SMOOTH, _SLOPE), (_SLOPE, _SLOPE))
)
_SOBEL_TWICE = np.stack([np.outer(_FLAT, _BEND), np.outer(_TILT, _TILT), np.outer(_BEND, _FLAT)])
_SURROUND = 9  # the side of the square that a gradient is compared with


def pixel_cues(rgb: Tensor, canvas: Canvas | None = None) -> Tensor:
    """Ten cues at half resolution, each of about unit spread.

    They are Lab; the energy of L's two first and three second derivatives, which is texture;
    the gradient of ab; and the gradient of L over its local mean.

    Args:
        rgb: `(B, 3, H, W)` in [0, 1].
        canvas: the one that `rgb` was laid on, if the pictures differ in size.

    Returns:
        `(B, 10, ceil(H / 2), ceil(W / 2))`.
    """
    canvas = canvas or Canvas([(rgb.shape[2], rgb.shape[3])], rgb.device)

    def halve(maps: Tensor) -> Tensor:
        return canvas.halved.extend(avg_pool2d(canvas.extend(maps), 2, ceil_mode=True))

    lab = rgb_to_lab(rgb)
    first, second = (halve(_filter(lab[:, :1], taps).square()) for taps in (_SOBEL, _SOBEL_TWICE))
    lab = halve(lab)
    chroma = _filter(lab[:, 1:], _SOBEL).square().sum(1, keepdim=True)
    gradient = _level(first.sum(1, keepdim=True))
    around = pad(gradient, [_SURROUND // 2] * 4, "replicate")
    around = avg_pool2d(avg_pool2d(around, (_SURROUND, 1), 1), (1, _SURROUND), 1)
    cues = [
        (lab[:, :1] - 50) / 25,
        lab[:, 1:] / 20,
        _level(first) - 1,
        _level(second) - 1,
        _level(4 * chroma) - 1,
        2 * (gradient - around),
    ]
    return torch.cat(cues, 1)


def _filter(maps: Tensor, taps: np.ndarray) -> Tensor:
    """`(B, C, h, w)` by each of F square filters, to `(B, C * F, h, w)`."""
    planes = pad(maps, [taps.shape[-1] // 2] * 4, "replicate").flatten(0, 1)[:, None]
    filtered = conv2d(planes, upload(taps[:, None], maps.device, maps.dtype))
    return filtered.reshape(len(maps), -1, *maps.shape[2:])


def _level(energy: Tensor) -> Tensor:
    """Log amplitude, with a finite slope where the picture is flat."""
    return 0.5 * torch.log1p(energy)
