"""The first two columns of `survey` for an 8-bit image on the host, in a fiftieth of its time."""

import numpy as np

from ..kernels.jit import kernel


def bulk_of_bytes(planes: np.ndarray, tail: float) -> tuple[int, int]:
    """Find the values that a share `tail` lie below and above, once hot pixels are removed.

    Args:
        planes: `(C, h, w)` uint8, of more than one pixel.
    """
    planes = np.ascontiguousarray(planes)
    counts = _histogram(_capped_and_inverted(_capped_and_inverted(planes)).reshape(-1))
    rank = min(int(np.float32(planes.size) * np.float32(tail)), int(tail * planes.size))
    low, high = (int(each.cumsum().searchsorted(rank, "right")) for each in (counts, counts[::-1]))
    return low, 255 - high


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


@kernel
def _histogram(values: np.ndarray) -> np.ndarray:
    counts = np.zeros((4, 256), np.int64)  # so that equal neighbours do not wait for each other
    for i in range(len(values)):
        counts[i & 3, values[i]] += 1
    total: np.ndarray = counts[0] + counts[1] + counts[2] + counts[3]
    return total
