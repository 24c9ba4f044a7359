"""EfficientNet-Lite0 (after Tan and Le 2019), trained on ImageNet: the `deep` preset's backbone."""

from functools import lru_cache, partial

import torch
from torch import Tensor, nn

from ...images.canvas import Canvas
from ..bands import in_bands
from .pretrained import N_BLOCKS, State

_STRIDED = (1, 3, 5, 11)
_TAPS = (0, 2, 4, 10, 14)  # the last block at each stride, from 2 to 32
_NORM_EPSILON = 1e-3
_CAN_FUSE = hasattr(torch.ops.mkldnn, "_convolution_pointwise")


class EfficientNetLite0(nn.Module):
    """The network's first 15 blocks, with batch norms folded away, and padded evenly."""

    def __init__(self, state: State) -> None:
        super().__init__()
        self.stem = _layer(state, "_conv_stem", "_bn0", stride=2)
        self.blocks = nn.ModuleList(_Block(state, number) for number in range(N_BLOCKS))

    def forward(self, rgb: Tensor, canvas: Canvas | None = None) -> list[Tensor]:
        """`(B, 3, H, W)` in [0, 1], to five maps at strides 2 to 32."""
        canvas = canvas or Canvas([(rgb.shape[2], rgb.shape[3])], rgb.device)
        halved = canvas.halved

        def start(band: Tensor) -> Tensor:
            x = canvas.clear(2 * band - 1).contiguous(memory_format=torch.channels_last)
            result: Tensor = self.blocks[0](self.stem(x), halved)
            return result

        taps = in_bands(start, [rgb], canvas, halo=4, widest=8, output_strides=[2])
        x, here = taps[0], halved
        for number, block in enumerate(self.blocks[1:], 1):
            filtering = block.get_submodule("filter.0")
            assert isinstance(filtering, nn.Conv2d)
            stride = filtering.stride[0]
            (x,) = in_bands(
                partial(block, canvas=here),
                [x],
                here,
                halo=max(filtering.kernel_size[0] // 2, stride),
                widest=filtering.in_channels,
                output_strides=[stride],
            )
            here = here.halved if number in _STRIDED else here
            if number in _TAPS:
                taps.append(x)
        return taps


class _Block(nn.Module):
    """Widen, filter each channel alone, and narrow again."""

    def __init__(self, state: State, number: int) -> None:
        super().__init__()
        name, stride = f"_blocks.{number}._", 2 if number in _STRIDED else 1
        self.widen = _layer(state, f"{name}expand_conv", f"{name}bn0") if number else nn.Identity()
        self.filter = _layer(state, f"{name}depthwise_conv", f"{name}bn1", stride)
        self.narrow = _layer(state, f"{name}project_conv", f"{name}bn2", activate=False)

    def forward(self, x: Tensor, canvas: Canvas) -> Tensor:
        y: Tensor = self.narrow(self.filter(canvas.clear(self.widen(x))))
        return y.add_(x) if y.shape == x.shape else y


class _Layer(nn.Sequential):
    """A convolution, and perhaps a ReLU6."""

    def forward(self, x: Tensor) -> Tensor:
        conv = self[0]
        assert isinstance(conv, nn.Conv2d)
        if not (x.is_cpu and x.dtype == torch.float32 and _CAN_FUSE) or x.requires_grad:
            return super().forward(x)
        # oneDNN clips each block of the result while it is still in the cache.
        clip = ("hardtanh", [0.0, 6.0]) if len(self) > 1 else ("none", [])
        settings = conv.padding, conv.stride, conv.dilation, conv.groups
        weight = _packed(conv, x.shape, torch.get_num_threads())
        fused: Tensor = torch.ops.mkldnn._convolution_pointwise(
            x, weight, conv.bias, *settings, *clip, ""
        )
        return fused


@lru_cache(maxsize=8 * 3 * N_BLOCKS)
def _packed(conv: nn.Conv2d, shape: torch.Size, _threads: int) -> Tensor:
    """Its weights as oneDNN wants them for such a call, which would else lay them out each time."""
    settings = conv.padding, conv.stride, conv.dilation, conv.groups
    packed: Tensor = torch.ops.mkldnn._reorder_convolution_weight(conv.weight, *settings, shape)
    return packed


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
