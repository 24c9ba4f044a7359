"""A small perceptron that other kernels can call, so that a loop around it never needs the GIL."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .jit import kernel
from .lanes import WIDTH, clip, load, splat, store, total

_ROWS = 4  # that share each load of the weights


class Layers(NamedTuple):
    """Two hidden layers as `(inputs + 1, outputs)` with the bias last, and the output layer.

    Their widths are padded with zeros to whole vectors.
    """

    first: np.ndarray
    second: np.ndarray
    head: np.ndarray
    bias: np.float32

    @classmethod
    def of(cls, weights: Sequence[np.ndarray]) -> "Layers":
        """Pack each layer's `(inputs, outputs)` matrix, which is followed by its bias."""
        first, first_bias, second, second_bias, head, bias = weights
        one, other = (-len(each) % WIDTH for each in (first_bias, second_bias))
        layers = (
            np.pad(np.vstack([first, first_bias]), [(0, 0), (0, one)]),
            np.pad(
                np.vstack([np.pad(second, [(0, one), (0, 0)]), second_bias]), [(0, 0), (0, other)]
            ),
            np.pad(head[:, 0], (0, other)),
        )
        packed = (np.ascontiguousarray(each, np.float32) for each in layers)
        return cls(next(packed), next(packed), next(packed), np.float32(bias[0]))


@kernel
def perceptron_logits(layers: Layers, features: np.ndarray) -> np.ndarray:
    """Map `(N, inputs)` float32 features to `(N,)` logits, through sigmoid linear units (SiLU)."""
    logits = np.empty(len(features), np.float32)
    first = np.empty((_ROWS, layers.first.shape[1]), np.float32)
    second = np.empty((_ROWS, layers.second.shape[1]), np.float32)
    for start in range(0, len(features), _ROWS):
        _hidden_layer(features, start, layers.first, first)
        _hidden_layer(first, 0, layers.second, second)
        for row in range(min(_ROWS, len(features) - start)):
            products = splat(0)
            for column in range(0, len(layers.head), WIDTH):
                products += load(second, row * len(layers.head) + column) * load(
                    layers.head, column
                )
            logits[start + row] = total(products) + layers.bias
    return logits


@kernel
def _hidden_layer(inputs: np.ndarray, start: int, weights: np.ndarray, out: np.ndarray) -> None:
    """Compute four rows from `start` on. Past the end, the last row is repeated."""
    depth, width, last = len(weights) - 1, weights.shape[1], len(inputs) - 1
    rows = (
        np.uint64(start),
        np.uint64(min(start + 1, last)),
        np.uint64(min(start + 2, last)),
        np.uint64(min(start + 3, last)),
    )
    for column in range(0, width, WIDTH):
        a = b = c = d = load(weights, depth * width + column)
        for step in range(depth):
            own, place = load(weights, step * width + column), np.uint64(step)
            a += own * splat(inputs[rows[0], place])
            b += own * splat(inputs[rows[1], place])
            c += own * splat(inputs[rows[2], place])
            d += own * splat(inputs[rows[3], place])
        store(out, column, a)
        store(out, width + column, b)
        store(out, 2 * width + column, c)
        store(out, 3 * width + column, d)
    _activate(out)


@kernel
def _activate(values: np.ndarray) -> None:
    """Apply x sigmoid(x) in place, to float32's precision.

    With tanh(x / 4) = p / q from Lambert's continued fraction, sigmoid(x) is
    (p + q)^2 / (2 (p^2 + q^2)).
    """
    for start in range(0, values.size, WIDTH):
        x: Any = load(values, start)
        u = clip(x * splat(0.25), splat(-4.5), splat(4.5))
        s = u * u
        p = u * (splat(135135) + s * (splat(17325) + s * (splat(378) + s)))
        q = splat(135135) + s * (splat(62370) + s * (splat(3150) + s * splat(28)))
        store(values, start, splat(0.5) * x * ((p + q) * (p + q) / (p * p + q * q)))
