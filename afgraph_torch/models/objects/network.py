"""The edge network of `objects`: a decoder that finds outlines to the pixel."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, relu

from ...graphs.stage import LOGIT_SCALE
from ...images.canvas import Canvas
from ..backbones.backbone import Backbone
from ..decoder import Decoder, Drop
from ..layers import Convolution, add_enlarged

N_APPEARANCE = 12
OUTLINE_LOGIT_MAP = 4  # its place among the edge maps; see `ObjectNet.maps`

_WIDTHS = (24, 48, 64, 64, 64)  # at strides 2 to 32
_N_CUES = 5
_FAINT_STEP = 0.02  # between a pixel's two neighbours, under which a slope counts as noise


class OutlineMaps(NamedTuple):
    """What the network predicts for `(B, 3, H, W)` images.

    Attributes:
        ridge: `(B, 1, H, W)` logits that an outline touches the pixel.
        outlines: `(B, 2, H / 2, W / 2)` logits that one passes within two pixels: that of any
            object, and that of an object that people tend to label.
        appearance: `(B, 12, H / 4, W / 4)`, alike within an object.
        slopes: `(B, 2, H, W)` of brightness and of hue, which are computed and not learned.
    """

    ridge: Tensor
    outlines: Tensor
    appearance: Tensor
    slopes: Tensor


class ObjectNet(Decoder):
    """A top-down decoder. Nothing in it sees the whole image, so it can work in tiles."""

    def __init__(self, backbone: Backbone) -> None:
        super().__init__(backbone, _WIDTHS)
        fine, coarse = _WIDTHS[:2]
        self.stem = Convolution(_N_CUES, fine, size=5, stride=2)
        self.down = Convolution(fine, coarse, stride=2)
        self.across = nn.ModuleList(Convolution(width, width) for width in _WIDTHS)
        self.further = nn.ModuleList(Convolution(n, n, dilation=2) for n in _WIDTHS[2:4])
        self.narrow = nn.ModuleList(
            Convolution(above, width, size=1) for width, above in pairwise(_WIDTHS)
        )
        self.outline_head = Convolution(fine, 4 + 2)
        self.appearance_head = Convolution(coarse, N_APPEARANCE, size=1)

    def maps(
        self, rgb: Tensor, canvas: Canvas, taps: Sequence[Tensor] = ()
    ) -> tuple[Tensor, Tensor]:
        """The maps to average along borders, at `rgb`'s size; and appearance, at a quarter of it.

        Those are the probability and the logit of the ridge; the probabilities of the two
        outlines, and the logit of the first; and the two slopes. `taps` are the backbone's
        maps, if it has run already.
        """
        ridge, outlines, appearance, slopes = self(rgb, canvas, None, taps)
        ridge = _blurred(canvas.extend(ridge))
        coarse = torch.cat([outlines.sigmoid(), outlines[:, :1] / LOGIT_SCALE], 1)
        coarse = interpolate(canvas.halved.extend(coarse), scale_factor=2.0, mode="bilinear")
        coarse = coarse[..., : rgb.shape[2], : rgb.shape[3]]
        along = torch.cat([ridge.sigmoid(), ridge / LOGIT_SCALE, coarse, slopes / 2], 1)
        return along, appearance.contiguous()

    def forward(
        self, rgb: Tensor, canvas: Canvas, drop: Drop | None = None, taps: Sequence[Tensor] = ()
    ) -> OutlineMaps:
        """`rgb` lies on `canvas`, with its edges repeated."""
        canvases, levels = self.levels(rgb, canvas, drop, taps)
        cues = _cues(rgb)
        stem = self.stem(canvas.clear(cues).contiguous(memory_format=torch.channels_last))
        detail = canvases[0].clear(relu(sum(levels[0], stem)))
        levels[0] = [detail]
        levels[1].append(self.down(detail))

        decoded: list[Tensor] = []
        for level in reversed(range(len(levels))):
            here = canvases[level]
            x = sum(levels[level][1:], levels[level][0]) if levels[level] else rgb.new_zeros(())
            if decoded:
                x = add_enlarged(x, self.narrow[level](decoded[-1]), here)
            elif not levels[level]:  # a backbone that stops short of this stride
                continue
            x = here.clear(x + self.across[level](here.clear(relu(x))))
            if 0 <= level - 2 < len(self.further):
                x = here.clear(x + self.further[level - 2](relu(x)))
            decoded.append(relu(x))
        quarters, outlines = self.outline_head(decoded[-1]).contiguous().split([4, 2], 1)
        ridge = pixel_shuffle(quarters, 2)[..., : rgb.shape[2], : rgb.shape[3]]
        return OutlineMaps(ridge, outlines, self.appearance_head(decoded[-2]), cues[:, 3:])


def _blurred(maps: Tensor) -> Tensor:
    """By 1, 2, 1 each way, which evens out the four pixels that one place of the decoder draws."""
    wide = pad(maps, (1, 1, 1, 1), "replicate")
    rows = (wide[..., :-2] + wide[..., 2:]).add(wide[..., 1:-1], alpha=2)
    return (rows[..., :-2, :] + rows[..., 2:, :]).add(rows[..., 1:-1, :], alpha=2) / 16


def _cues(rgb: Tensor) -> Tensor:
    """Brightness and two hues; then the log slopes of brightness and of hue."""
    red, green, blue = rgb.unbind(1)
    colours = torch.stack([red + 2 * green + blue - 2, 4 * (red - green), 4 * (green - blue)], 1)
    wide = pad(colours, (1, 1, 1, 1), "replicate")
    across, down = (
        wide[..., 1:-1, 2:] - wide[..., 1:-1, :-2],
        wide[..., 2:, 1:-1] - wide[..., :-2, 1:-1],
    )
    light, one, other = (across.square() + down.square()).unbind(1)
    energies = torch.stack([light, one + other], 1) / (4 * _FAINT_STEP) ** 2
    return torch.cat([colours, 0.5 * energies.log1p()], 1)
