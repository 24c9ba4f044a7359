"""Lab in integers, by tables, so that every device finds the same colours."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...intensity.colour import RGB_TO_XYZ, compress, linear_light
from .recipe import UNIT

STEP = 16  # levels to one 8-bit value
LEVELS = 255 * STEP  # white
MATRIX_BITS, RESPONSE_BITS = 12, 14
SHARP, SOFT = (3, 10), (4, 8)  # side and middle taps, in 16ths: sigma 0.6, and then 0.95 in all

_LINEAR_WHITE = 2**15 - 1
_CHROMA_GAIN = 1.2
_PIECE = 1024


def _table(function: Callable[[Tensor], Tensor], top: int, scale: int) -> np.ndarray:
    """`function` at `top + 1` points from 0 to 1, scaled and rounded.

    It is made in pieces too small for torch to start its threads. Otherwise a process that forks
    after the import, as a `multiprocessing.Pool` does, would hang in its children.
    """
    pieces = torch.from_numpy(np.arange(top + 1) / top).split(_PIECE)
    return np.concatenate([(function(x) * scale).round().int().numpy() for x in pieces])


def _matrix() -> np.ndarray:
    """Each row sums to exactly one, so that a grey has no chroma."""
    exact = np.array(RGB_TO_XYZ)
    rounded = np.rint(exact / exact.sum(1, keepdims=True) * 2**MATRIX_BITS).astype(np.int32)
    rounded[:, 1] += 2**MATRIX_BITS - rounded.sum(1)
    return rounded


LINEAR = _table(linear_light, LEVELS, _LINEAR_WHITE)
MATRIX = _matrix()
RESPONSE = _table(compress, _LINEAR_WHITE, 2**RESPONSE_BITS)
GAINS = np.rint(UNIT * np.array([116, 500 * _CHROMA_GAIN, 200 * _CHROMA_GAIN])).astype(np.int32)


def to_levels(rgb: Tensor) -> Tensor:
    """Floats in [0, 1] to int32 levels."""
    return (rgb.detach().float() * LEVELS).round_().int()
