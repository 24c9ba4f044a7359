"""A small convolutional pyramid that weighs the cues against their surroundings."""

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from ...images.canvas import Canvas
from ..layers import Convolution, add_enlarged
from .cues import N_CUES, edge_maps, pixel_cues

N_APPEARANCE = 8


class EdgeNet(nn.Module):
    """A small U-shaped network: cues in; boundary logits and local appearance out."""

    shares_canvases = True

    def __init__(self, fine: int = 16, coarse: int = 24) -> None:
        super().__init__()
        self.stem = Convolution(N_CUES, fine)
        self.down = nn.ModuleList(Convolution(n, coarse, stride=2) for n in (fine, coarse, coarse))
        self.across = nn.ModuleList(Convolution(coarse, coarse, dilation=d) for d in (1, 1, 2))
        self.blend = Convolution(coarse, coarse)
        self.narrow = Convolution(coarse, fine, size=1)
        self.edge_head = Convolution(fine, 1)
        self.appearance_head = Convolution(coarse, N_APPEARANCE, size=1)

    def maps(self, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
        """The logits are averaged over the mirror image, whose errors differ."""
        cues, half = pixel_cues(rgb, canvas), canvas.halved
        logits, appearance = self(cues, half)
        logits = (logits + half.mirror(self(half.mirror(cues), half)[0])) / 2
        return edge_maps(logits, cues, canvas), appearance.contiguous()

    def forward(self, cues: Tensor, canvas: Canvas | None = None) -> tuple[Tensor, Tensor]:
        """`(B, 10, h, w)` to logits `(B, 1, h, w)` and appearance `(B, 8, h / 2, w / 2)`.

        Args:
            canvas: the one that `cues` lie on, if the images differ in size.
        """
        fine = canvas or Canvas([(cues.shape[2], cues.shape[3])], cues.device)
        canvases = [fine, fine.halved, fine.halved.halved, fine.halved.halved.halved]
        cues = fine.clear(cues).contiguous(memory_format=torch.channels_last)
        levels = [fine.clear(relu(self.stem(cues)))]
        for down, across, coarse in zip(self.down, self.across, canvases[1:], strict=True):
            level = coarse.clear(relu(down(levels[-1])))
            levels.append(coarse.clear(level + relu(across(level))))
        context = add_enlarged(levels[2], levels[3], canvases[2])
        context = relu(self.blend(add_enlarged(levels[1], context, canvases[1])))
        detail = relu(add_enlarged(levels[0], self.narrow(context), fine))
        return self.edge_head(detail), self.appearance_head(context)
