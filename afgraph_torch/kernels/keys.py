"""Integer helpers that give the same bits for numbers, in a kernel, and for tensors."""

from typing import Any

import numpy as np

from .jit import kernel

_LOW_31 = 2**31 - 1


def scramble(number: Any) -> Any:
    """A one-to-one hash of int64 numbers below 2^31."""
    number = (number * 1_597_334_677 + 1) & _LOW_31
    return ((number ^ (number >> 15)) * 1_812_433_253) & _LOW_31


scrambled = kernel(scramble)


@kernel
def whole_root(number: int) -> int:
    """The floor of the square root. Below 2^52, float64 gets it right."""
    return int(np.sqrt(np.float64(number)))
