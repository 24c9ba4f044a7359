"""Layers that follow their input's device and precision, as the rest of the pipeline does."""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, interpolate, linear, silu

from ..engine.threads import lazy
from ..engine.transfers import download
from ..images.canvas import Canvas
from ..kernels.perceptron import Layers, perceptron_logits


class Dense(nn.Module):
    """An affine layer. It starts at zero, so building one draws no random numbers."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, inputs))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        return linear(x, self.weight.to(x), self.bias.to(x))


class Convolution(Dense):
    """A convolution whose weight is kept as a matrix, the form that Muon optimises."""

    def __init__(
        self, inputs: int, outputs: int, size: int = 3, stride: int = 1, dilation: int = 1
    ) -> None:
        super().__init__(inputs * size * size, outputs)
        self.shape = (outputs, inputs, size, size)
        self.stride, self.dilation, self.padding = stride, dilation, dilation * (size // 2)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.to(x).view(self.shape)
        return conv2d(x, weight, self.bias.to(x), self.stride, self.padding, self.dilation)


class Perceptron(nn.Module):
    """`(..., inputs)` to `(...)` logits, through two hidden layers."""

    def __init__(self, inputs: int, hidden: int = 32) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(Dense(*pair) for pair in pairwise((inputs, hidden, hidden)))
        self.head = Dense(hidden, 1)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.hidden:
            x = silu(layer(x))
        return self.head(x)[..., 0]

    def on_host(self) -> "HostPerceptron":
        """The same function on NumPy arrays, with a copy of today's weights."""
        weights = download(*(each.float() for each in self.parameters()))
        return HostPerceptron([each.T.copy() for each in weights])


@dataclass(frozen=True, eq=False)
class HostPerceptron:
    """`weights` holds each layer's `(inputs, outputs)` matrix, and then its bias."""

    weights: list[np.ndarray]
    N_ARRAYS: ClassVar[int] = 6

    @lazy
    def layers(self) -> Layers:
        return Layers.of(self.weights)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if x.shape[1] != len(self.weights[0]):
            raise ValueError(f"expected {len(self.weights[0])} features, got {x.shape[1]}")
        return perceptron_logits(self.layers, np.ascontiguousarray(x, np.float32))


def sigmoid(logits: np.ndarray) -> np.ndarray:
    """The logistic function on the host, in a form that cannot overflow."""
    return np.asarray(0.5 + 0.5 * np.tanh(logits / 2))


@torch.no_grad()
def randomise(module: nn.Module, generator: torch.Generator) -> None:
    """Draw starting weights of variance 1 / fan-in."""
    for layer in module.modules():
        if isinstance(layer, Dense):
            spread = layer.weight.shape[1] ** -0.5
            layer.weight.copy_(spread * torch.randn(layer.weight.shape, generator=generator))
            layer.bias.zero_()


def add_enlarged(fine: Tensor, coarse: Tensor, canvas: Canvas) -> Tensor:
    """`fine` lies on `canvas`, and `coarse` on its half."""
    doubled = interpolate(canvas.halved.extend(coarse), scale_factor=2.0, mode="bilinear")
    height, width = fine.shape[2:] or canvas.size
    return canvas.clear(fine + doubled[..., :height, :width])
