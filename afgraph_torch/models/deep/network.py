"""The edge network of `deep`: a decoder of the pixel cues and a backbone's maps."""

from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from ...images.canvas import Canvas
from ..backbones.backbone import N_LEVELS, Backbone
from ..contour.cues import N_CUES, edge_maps, pixel_cues
from ..decoder import Decoder, Drop
from ..layers import Convolution, add_enlarged

N_APPEARANCE = 16


class DeepNet(Decoder):
    """A top-down decoder: pixels and cues in; boundary logits and appearance out."""

    def __init__(self, backbone: Backbone, fine: int = 16, coarse: int = 48) -> None:
        super().__init__(backbone, [fine] + [coarse] * (N_LEVELS - 1))
        self.stem = Convolution(N_CUES, fine)
        self.down = Convolution(fine, coarse, stride=2)
        self.across = nn.ModuleList(Convolution(coarse, coarse) for _ in range(1, N_LEVELS))
        self.narrow = Convolution(coarse, fine, size=1)
        self.blend = Convolution(fine, fine)
        self.edge_head = Convolution(fine, 1)
        self.appearance_head = Convolution(coarse, N_APPEARANCE, size=1)

    def maps(self, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
        """Unlike `EdgeNet`, it spends no second pass on the mirror image."""
        cues = pixel_cues(rgb, canvas)
        logits, appearance = self(rgb, self.cast(cues), canvas)
        return edge_maps(logits.to(rgb), cues, canvas), appearance.to(rgb).contiguous()

    def forward(
        self, rgb: Tensor, cues: Tensor, canvas: Canvas, drop: Drop | None = None
    ) -> tuple[Tensor, Tensor]:
        """Logits `(B, 1, H / 2, W / 2)` and appearance `(B, 16, H / 4, W / 4)`.

        Args:
            canvas: the one that `rgb` lies on.
            drop: in fitting, hides some channels of each of the backbone's maps.
        """
        canvases, levels = self.levels(rgb, canvas, drop)
        fine, cues = canvases[0], canvases[0].clear(cues)
        detail = self.stem(cues.contiguous(memory_format=torch.channels_last))
        detail = fine.clear(sum(levels[0], detail).relu_())
        levels[1].append(self.down(detail))

        context = None
        for level in reversed(range(1, N_LEVELS)):
            if context is not None or levels[level]:
                here = canvases[level]
                x = reduce(torch.add, levels[level] or [cues.new_zeros(())])
                x = here.clear(x) if context is None else add_enlarged(x, context, here)
                context = x + self.across[level - 1](relu(x)).relu_()
        assert context is not None
        context = relu(context)
        detail = add_enlarged(detail, self.narrow(context), fine).relu_()
        detail = fine.clear(detail + self.blend(detail).relu_())
        return self.edge_head(detail), self.appearance_head(context)
