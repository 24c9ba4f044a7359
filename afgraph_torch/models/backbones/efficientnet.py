"""EfficientNet-Lite0 (after Tan and Le 2019), trained on ImageNet: the `deep` preset's backbone."""

import torch
from torch import Tensor, nn

from ...engine.threads import Map, lazy, map_on_torch_threads
from ...images.canvas import Canvas
from ..bands import in_bands
from .host_blocks import HostBlock
from .pretrained import N_BLOCKS, State

_STRIDED = (1, 3, 5, 11)
_TAPS = (0, 2, 4, 10, 14)  # the last block at each stride, from 2 to 32
_NORM_EPSILON = 1e-3


class EfficientNetLite0(nn.Module):
    """The network's first 15 blocks, with batch norms folded away, and padded evenly."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.stem = _layer(state, "_conv_stem", "_bn0", stride=2)
        self.blocks = nn.ModuleList(_Block(state, number) for number in range(N_BLOCKS))

    def forward(self, rgb: Tensor, canvas: Canvas | None = None) -> list[Tensor]:
        """`(B, 3, H, W)` in [0, 1], to five maps at strides 2 to 32."""
        canvas = canvas or Canvas([(rgb.shape[2], rgb.shape[3])], rgb.device)
        here = canvas.halved
        with map_on_torch_threads() as each:

            def start(band: Tensor) -> Tensor:
                x = canvas.clear(2 * band - 1).contiguous(memory_format=torch.channels_last)
                result: Tensor = self.blocks[0](self.stem(x), canvas.halved, each)
                return result

            taps = in_bands(start, [rgb], canvas, halo=4, widest=8, output_strides=[2])
            x = taps[0]
            for number, block in enumerate(self.blocks[1:], 1):
                x = block(x, here, each)
                here = here.halved if number in _STRIDED else here
                if number in _TAPS:
                    taps.append(x)
        return taps


class _Block(nn.Module):
    """An inverted residual block: expand the channels, filter each alone, and project back."""

    def __init__(self, state: State, number: int) -> None:
        super().__init__()
        name, stride = f"_blocks.{number}._", 2 if number in _STRIDED else 1
        self.widen = _layer(state, f"{name}expand_conv", f"{name}bn0") if number else nn.Identity()
        self.filter = _layer(state, f"{name}depthwise_conv", f"{name}bn1", stride)
        self.narrow = _layer(state, f"{name}project_conv", f"{name}bn2", activate=False)

    def forward(self, x: Tensor, canvas: Canvas, each: Map) -> Tensor:
        if x.is_cpu and x.dtype == torch.float32 and canvas.uniform and not x.requires_grad:
            return self._on_host(x, each, torch.get_num_threads())
        y: Tensor = self.narrow(self.filter(canvas.clear(self.widen(x))))
        return y.add_(x) if y.shape == x.shape else y

    @lazy
    def _on_host(self) -> HostBlock:
        *expand, depthwise, project = (x for x in self.modules() if isinstance(x, nn.Conv2d))
        return HostBlock(expand[0] if expand else None, depthwise, project)


class _Layer(nn.Sequential):
    """A convolution, and perhaps a ReLU6. Stored pickles name this class."""


def _layer(state: State, conv: str, norm: str, stride: int = 1, activate: bool = True) -> nn.Module:
    weight = state[f"{conv}.weight"]
    gain = state[f"{norm}.weight"] * (state[f"{norm}.running_var"] + _NORM_EPSILON).rsqrt()
    outputs, inputs, size, _ = weight.shape
    groups = outputs if inputs == 1 else 1
    with torch.device("meta"):  # so that no random numbers are drawn
        layer = nn.Conv2d(inputs * groups, outputs, size, stride, size // 2, groups=groups)
    folded = {
        "weight": (weight * gain.view(-1, 1, 1, 1)).contiguous(memory_format=torch.channels_last),
        "bias": state[f"{norm}.bias"] - state[f"{norm}.running_mean"] * gain,
    }
    layer.load_state_dict(folded, assign=True)
    return _Layer(layer, nn.ReLU6(inplace=True)) if activate else _Layer(layer)
