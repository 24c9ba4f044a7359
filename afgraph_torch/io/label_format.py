"""What label files of every format share: their version marks, and the palette of classes."""

import colorsys
from collections.abc import Callable
from itertools import cycle

import numpy as np

VERSION_KEY, MASKED_KEY = "afgraph-labels-version", "afgraph-left-out"
WHOLE_VERSION, MASKED_VERSION = 1, 2  # a PNG with no masked pixel is still version 1

LabelWindow = Callable[[tuple[slice, slice]], np.ndarray | None]
"""Gives the int32 labels of some rows and columns; or None, if all are -1."""

TIFF_MARK = f"{VERSION_KEY}={MASKED_VERSION}"
MAX_CLASSES = 255  # the next index is for masked pixels
STAMP_KEY = "afgraph-made-from"


def _palette() -> np.ndarray:
    """Hues a golden angle apart, at three strengths; and black for masked pixels."""
    shades = cycle([(0.65, 0.9), (0.9, 0.6), (0.35, 1.0)])
    colours = [
        colorsys.hsv_to_rgb((0.6 + 0.382 * n) % 1, *next(shades)) for n in range(MAX_CLASSES)
    ]
    return np.rint(255 * np.array([*colours, (0, 0, 0)])).astype(np.uint8)


PALETTE = _palette()
