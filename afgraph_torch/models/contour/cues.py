"""Colour, gradient and texture cues: the fixed inputs of the edge network.

Fitted weights depend on every factor here. So the filters are written out, and not taken from a
library, whose scaling may change between its releases.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from ...graphs.stage import LOGIT_SCALE
from ...images.canvas import Canvas
from ...intensity.colour import pixels_to_lab

N_CUES = 10
LIGHTNESS_SLOPES, CHROMA_SLOPE, RELATIVE_SLOPE = slice(3, 5), slice(8, 9), slice(9, 10)

_SURROUND = 9  # the side of the square that a gradient is compared with


def pixel_cues(rgb: Tensor, canvas: Canvas | None = None) -> Tensor:
    """Ten cues at half resolution. The bare factors give each a standard deviation of about 1.

    They are Lab; the energy of L's two first and three second derivatives, which is texture;
    the gradient of ab; and the gradient of L over its local mean.

    Args:
        rgb: `(B, 3, H, W)` in [0, 1].
        canvas: the one that `rgb` was laid on, if the images differ in size.

    Returns:
        `(B, 10, ceil(H / 2), ceil(W / 2))`.
    """
    canvas = canvas or Canvas([(rgb.shape[2], rgb.shape[3])], rgb.device)

    def halve(maps: Tensor) -> Tensor:
        return canvas.halved.extend(_halved(canvas.extend(maps)))

    lab = pixels_to_lab(rgb)
    across, down = _slopes(pad(lab[:, :1], [2] * 4, "replicate"))
    first = halve(torch.cat([across, down], 1)[..., 1:-1, 1:-1].square())
    second = halve(torch.cat([*_slopes(across), _slopes(down)[1]], 1).square())
    lab = halve(lab)
    across, down = _slopes(pad(lab[:, 1:], [1] * 4, "replicate"))
    chroma = across.square().addcmul_(down, down).sum(1, keepdim=True)
    gradient = _level(first.sum(1, keepdim=True))
    around = pad(gradient, [_SURROUND // 2] * 4, "replicate")
    for axis in (2, 3):
        around = around.unfold(axis, _SURROUND, 1).movedim(-1, 0).mean(0)
    cues = [
        (lab[:, :1] - 50) / 25,
        lab[:, 1:] / 20,
        _level(first) - 1,
        _level(second) - 1,
        _level(4 * chroma) - 1,
        2 * (gradient - around),
    ]
    return torch.cat(cues, 1)


def edge_maps(logits: Tensor, cues: Tensor, canvas: Canvas) -> Tensor:
    """`(B, 5, H, W)` to average along borders: probability, logit and three gradient cues.

    Args:
        logits: of a boundary, at the half resolution of `cues`.
    """
    lightness_slope = cues[:, LIGHTNESS_SLOPES].mean(1, keepdim=True)
    others = cues[:, CHROMA_SLOPE], cues[:, RELATIVE_SLOPE]
    maps = torch.cat([logits.sigmoid(), logits / LOGIT_SCALE, lightness_slope, *others], 1)
    maps = interpolate(canvas.halved.extend(maps.contiguous()), scale_factor=2.0, mode="bilinear")
    return maps[..., : canvas.size[0], : canvas.size[1]].contiguous()


def _slopes(maps: Tensor) -> tuple[Tensor, Tensor]:
    """Sobel's d/dx and d/dy, one pixel short on each side. Shifts beat so thin a convolution."""
    steps = (maps[..., 2:] - maps[..., :-2]).mul_(1 / 8)
    across = (steps[..., 2:, :] + steps[..., :-2, :]).add_(steps[..., 1:-1, :], alpha=2)
    steps = (maps[..., 2:, :] - maps[..., :-2, :]).mul_(1 / 8)
    return across, (steps[..., 2:] + steps[..., :-2]).add_(steps[..., 1:-1], alpha=2)


def _halved(maps: Tensor) -> Tensor:
    """The means of squares of four. An odd last row or column stands alone."""
    if not maps.is_cpu:
        return avg_pool2d(maps, 2, ceil_mode=True)
    even = pad(maps, (0, maps.shape[3] % 2, 0, maps.shape[2] % 2), "replicate")
    rows = even[..., ::2, :] + even[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]).mul_(0.25)


def _level(energy: Tensor) -> Tensor:
    """Log amplitude, with a finite slope where the image is flat."""
    return 0.5 * torch.log1p(energy)
