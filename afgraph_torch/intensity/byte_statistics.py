"""The ends of an 8-bit image's values on the host, as `tails` and `survey` find them in torch."""

import numpy as np

from ..kernels.jit import kernel


def bulk_of_bytes(planes: np.ndarray, tail: float) -> tuple[int, int]:
    """Find the values that a share `tail` lie below and above, once hot pixels are removed.

    Args:
        planes: `(C, h, w)` uint8, of more than one pixel.
    """
    cleaned = _capped_and_inverted(_capped_and_inverted(np.ascontiguousarray(planes)))
    return sample_ends(cleaned, 1, tail)


@kernel
def sample_ends(planes: np.ndarray, step: int, tail: float) -> tuple[int, int]:
    """Find the values that a share `tail` of a lattice of pixels lie below and above."""
    counts = np.zeros((4, 256), np.int64)  # so that equal neighbours do not wait for each other
    for plane in range(len(planes)):
        for y in range(0, planes.shape[1], step):
            for number, x in enumerate(range(0, planes.shape[2], step)):
                counts[number & 3, planes[plane, y, x]] += 1
    size, low, high, below = counts.sum(), 0, 0, 0
    rank = min(int(np.float32(size) * np.float32(tail)), int(tail * size))
    for value in range(256):
        below += counts[0, value] + counts[1, value] + counts[2, value] + counts[3, value]
        low, high = low + (below <= rank), high + (below < size - rank)
    return low, high


@kernel
def _capped_and_inverted(planes: np.ndarray) -> np.ndarray:
    """Cap each pixel at the brightest of its eight neighbours, and invert it."""
    count, height, width = planes.shape
    out, padded = np.empty_like(planes), np.zeros((height + 2, width + 2), np.uint8)
    for plane in range(count):
        for y in range(height):
            row, inner = planes[plane, y], padded[y + 1, 1:]
            for x in range(width):
                inner[x] = row[x]
        for y in range(height):
            above, here, below, capped = padded[y], padded[y + 1], padded[y + 2], out[plane, y]
            for x in range(width):
                upper = max(max(above[x], above[x + 1]), max(above[x + 2], here[x]))
                lower = max(max(below[x], below[x + 1]), max(below[x + 2], here[x + 2]))
                capped[x] = ~min(here[x + 1], max(upper, lower))
    return out
