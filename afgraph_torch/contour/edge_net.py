"""A small convolutional pyramid that weighs the cues against their surroundings."""

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, relu

from .cues import N_CUES
from .layers import Convolution

N_APPEARANCE = 8


class EdgeNet(nn.Module):
    """Cues in; boundary logits and a description of local appearance out."""

    def __init__(self, fine: int = 16, coarse: int = 24) -> None:
        super().__init__()
        self.stem = Convolution(N_CUES, fine)
        self.down = nn.ModuleList(Convolution(n, coarse, stride=2) for n in (fine, coarse, coarse))
        self.across = nn.ModuleList(Convolution(coarse, coarse, dilation=d) for d in (1, 1, 2))
        self.blend = Convolution(coarse, coarse)
        self.narrow = Convolution(coarse, fine, size=1)
        self.edge_head = Convolution(fine, 1)
        self.appearance_head = Convolution(coarse, N_APPEARANCE, size=1)

    def forward(self, cues: Tensor) -> tuple[Tensor, Tensor]:
        """`(B, 10, h, w)` to logits `(B, 1, h, w)` and appearance `(B, 8, h / 2, w / 2)`."""
        levels = [relu(self.stem(cues.contiguous(memory_format=torch.channels_last)))]
        for down, across in zip(self.down, self.across, strict=True):
            level = relu(down(levels[-1]))
            levels.append(level + relu(across(level)))
        context = _add_enlarged(levels[1], _add_enlarged(levels[2], levels[3]))
        context = relu(self.blend(context))
        detail = relu(_add_enlarged(levels[0], self.narrow(context)))
        return self.edge_head(detail), self.appearance_head(context)


def _add_enlarged(fine: Tensor, coarse: Tensor) -> Tensor:
    doubled = interpolate(coarse, scale_factor=2.0, mode="bilinear")
    return fine + doubled[..., : fine.shape[-2], : fine.shape[-1]]
