"""The edge network of `objects`: a decoder that finds outlines to the pixel."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, relu

from ...graphs.stage import LOGIT_SCALE
from ...images.canvas import Canvas
from ..backbones.backbone import Backbone
from ..bands import in_bands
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
        head, appearance, slopes = self._decode(rgb, canvas, None, taps)

        def along(slopes: Tensor, head: Tensor) -> Tensor:
            ridge, outlines = _split_head(head.to(slopes), slopes)
            ridge = _blurred(canvas.extend(ridge))
            coarse = torch.cat([outlines.sigmoid(), outlines[:, :1] / LOGIT_SCALE], 1)
            coarse = interpolate(canvas.halved.extend(coarse), scale_factor=2.0, mode="bilinear")
            coarse = coarse[..., : slopes.shape[2], : slopes.shape[3]]
            return torch.cat([ridge.sigmoid(), ridge / LOGIT_SCALE, coarse, slopes / 2], 1)

        (maps,) = in_bands(along, [slopes, head], canvas, halo=2, widest=14, strides=[1, 2])
        return maps, appearance.to(rgb).contiguous()

    def forward(self, rgb: Tensor, canvas: Canvas, drop: Drop | None = None) -> OutlineMaps:
        """`rgb` lies on `canvas`, with its edges repeated."""
        head, appearance, slopes = self._decode(rgb, canvas, drop, ())
        return OutlineMaps(*_split_head(head, rgb), appearance, slopes)

    def _decode(
        self, rgb: Tensor, canvas: Canvas, drop: Drop | None, taps: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The outline head's maps, the appearance, and the slopes."""
        canvases, levels = self.levels(rgb, canvas, drop, taps)

        def encode(rgb: Tensor, *laterals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            cues = _cues(rgb)
            stem = self.stem(
                canvas.clear(self.cast(cues)).contiguous(memory_format=torch.channels_last)
            )
            detail = canvases[0].clear(reduce(Tensor.add_, laterals, stem).relu_())
            return detail, self.down(detail), cues[:, 3:]

        strides = [1] + [2] * len(levels[0])
        inputs, levels[0] = [rgb, *levels[0]], []
        detail, down, slopes = in_bands(
            encode, inputs, canvas, halo=8, widest=12, strides=strides, output_strides=[2, 4, 1]
        )
        del inputs
        levels[1].append(down)

        decoded = None
        for level in reversed(range(1, len(levels))):
            own = levels.pop()
            if own or decoded is not None:  # a backbone may stop short of this stride
                x = sum(own[1:], own[0]) if own else detail.new_zeros(())
                decoded = self._refine(level, canvases[level], x, decoded)
        assert decoded is not None

        def finish(detail: Tensor, decoded: Tensor) -> Tensor:
            head: Tensor = self.outline_head(self._refine(0, canvases[0], detail, decoded))
            return head.contiguous()

        (head,) = in_bands(finish, [detail, decoded], canvas, halo=4, widest=48, strides=[1, 2])
        return head, self.appearance_head(decoded), slopes

    def _refine(self, level: int, canvas: Canvas, x: Tensor, above: Tensor | None) -> Tensor:
        """One step down the pyramid, from the level's own maps and the result of the one above."""
        if above is not None:
            x = add_enlarged(x, self.narrow[level](above), canvas)
        x = canvas.clear(self.across[level](canvas.clear(relu(x))).add_(x))
        if 0 <= level - 2 < len(self.further):
            x = canvas.clear(x + self.further[level - 2](relu(x)))
        return x.relu_()


def _split_head(head: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The ridge, at the size of `like`; and the outlines."""
    quarters, outlines = head.split([4, 2], 1)
    return pixel_shuffle(quarters, 2)[..., : like.shape[2], : like.shape[3]], outlines


def _blurred(maps: Tensor) -> Tensor:
    """Blur by 1, 2, 1 each way, to even out the four pixels that a decoder's place draws."""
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
