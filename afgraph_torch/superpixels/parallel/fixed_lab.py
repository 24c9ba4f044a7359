"""Lab in integers, by tables, so that every device finds the same colours."""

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


def _whole(values: Tensor) -> np.ndarray:
    return values.flatten().round().int().numpy()


def _ramp(top: int) -> Tensor:
    return torch.arange(top + 1, dtype=torch.float64, device="cpu") / top


def _matrix() -> np.ndarray:
    """Each row sums to exactly one, so that a grey has no chroma."""
    exact = np.array(RGB_TO_XYZ)
    rounded = np.rint(exact / exact.sum(1, keepdims=True) * 2**MATRIX_BITS).astype(np.int32)
    rounded[:, 1] += 2**MATRIX_BITS - rounded.sum(1)
    return rounded


LINEAR = _whole(linear_light(_ramp(LEVELS)) * _LINEAR_WHITE)
MATRIX = _matrix()
RESPONSE = _whole(compress(_ramp(_LINEAR_WHITE)) * 2**RESPONSE_BITS)
GAINS = np.rint(UNIT * np.array([116, 500 * _CHROMA_GAIN, 200 * _CHROMA_GAIN])).astype(np.int32)


def to_levels(rgb: Tensor) -> Tensor:
    """Floats in [0, 1] to int32 levels."""
    return (rgb.detach().float() * LEVELS).round_().int()
