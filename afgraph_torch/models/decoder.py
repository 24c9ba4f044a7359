"""What the decoders share: the lateral connections from a frozen backbone's maps."""

from collections.abc import Callable, Sequence
from typing import Self, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate

from ..images.canvas import Canvas
from .backbones.backbone import N_LEVELS, Backbone
from .bands import in_bands
from .layers import Convolution

Drop = Callable[[Tensor], Tensor]
"""In fitting, hides some channels of one of the backbone's maps."""


class Lateral(Convolution):
    """A 1 x 1 convolution of one of the backbone's maps, with the means to standardise it."""

    centre: Tensor
    spread: Tensor

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, size=1)
        self.register_buffer("centre", torch.zeros(inputs, 1, 1))
        self.register_buffer("spread", torch.ones(inputs, 1, 1))

    def standardised(self, x: Tensor) -> Tensor:
        return (x - self.centre.to(x)) / self.spread.to(x)

    def of_raw(self, x: Tensor) -> Tensor:
        """`self(self.standardised(x))`, with that folded into the weights."""
        like = x.device, torch.promote_types(x.dtype, torch.float32)
        weight = self.weight.to(*like) / self.spread.to(*like).flatten()
        bias = self.bias.to(*like) - weight @ self.centre.to(*like).flatten()
        return conv2d(x, weight.view(self.shape).to(x), bias.to(x))


class Decoder(nn.Module):
    """A network behind a backbone.

    Args:
        widths: its channels at each level of the pyramid.

    Attributes:
        half_precision: whether it and its backbone run in float16 on a GPU.
    """

    half_precision = False

    def __init__(self, backbone: Backbone, widths: Sequence[int]) -> None:
        super().__init__()
        self.backbone, self.shares_canvases = backbone, backbone.takes_canvas
        self.laterals = nn.ModuleList(
            Lateral(channels, widths[level]) for channels, level in backbone.taps
        )

    def with_precision(self, precision: str) -> Self:
        self.half_precision = precision == "half"
        return self

    def cast(self, x: Tensor) -> Tensor:
        """An input, in the dtype of the layers. Gradients would underflow in float16."""
        is_half = self.half_precision and not (x.is_cpu or torch.is_grad_enabled())
        return x.half() if is_half and x.dtype == torch.float32 else x

    def standardised_maps(
        self, rgb: Tensor, canvas: Canvas | None = None
    ) -> list[tuple[int, Tensor]]:
        """Run the backbone, and give each `(B, D, h, w)` map with its level."""
        return self.standardised(self.backbone(rgb, canvas))

    def standardised(self, maps: Sequence[Tensor]) -> list[tuple[int, Tensor]]:
        """Standardise the backbone's maps, and give each with its level."""
        parts = zip(self.backbone.taps, self.laterals, maps, strict=True)
        return [(tap.level, cast(Lateral, lateral).standardised(x)) for tap, lateral, x in parts]

    def levels(
        self, rgb: Tensor, canvas: Canvas, drop: Drop | None, maps: Sequence[Tensor] = ()
    ) -> tuple[list[Canvas], list[list[Tensor]]]:
        """Each level's canvas, and what the backbone adds to it, or has added as `maps`."""
        canvases = [canvas.halved]
        while len(canvases) < N_LEVELS:
            canvases.append(canvases[-1].halved)
        levels: list[list[Tensor]] = [[] for _ in canvases]
        maps = maps or self.backbone(self.cast(rgb), canvas)
        for x, lateral, (_, level) in zip(maps, self.laterals, self.backbone.taps, strict=True):
            assert isinstance(lateral, Lateral)
            if drop is None:
                widest = len(lateral.weight)
                (x,) = in_bands(lateral.of_raw, [x], canvas, halo=1, widest=widest)
            else:
                x = lateral(drop(lateral.standardised(x)))
            size = canvases[level].size
            levels[level].append(
                x if x.shape[2:] == size else interpolate(x, size, mode="bilinear")
            )
        return canvases, levels
