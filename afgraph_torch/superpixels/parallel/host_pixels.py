"""The CPU's work on pixels: colour, blur, and going to and from the working size."""

import numpy as np

from ...kernels.jit import kernel
from . import fixed_lab
from .fixed_lab import MATRIX_BITS, RESPONSE_BITS

_RUN = 512


def lab_planes(levels: np.ndarray, step: int) -> np.ndarray:
    """`(3, H, W)` values, of `step` levels each, to int16 Lab."""
    tables = fixed_lab.LINEAR[::step].copy(), fixed_lab.MATRIX, fixed_lab.RESPONSE, fixed_lab.GAINS
    return _lab(levels.reshape(3, -1), *tables).reshape(levels.shape)


@kernel
def _lab(
    values: np.ndarray,
    linear: np.ndarray,
    matrix: np.ndarray,
    response: np.ndarray,
    gains: np.ndarray,
) -> np.ndarray:
    out = np.empty(values.shape, np.int16)
    (xr, xg, xb), (yr, yg, yb), (zr, zg, zb) = matrix[0], matrix[1], matrix[2]
    light, red_green, yellow_blue = gains
    rows = np.empty((3, _RUN), np.int32)
    for start in range(0, values.shape[1], _RUN):  # look-ups apart, so that the sums are vectors
        count = min(_RUN, values.shape[1] - start)
        for c in range(3):
            _look_up(rows[c, :count], values[c, start:], linear)
        for i in range(count):
            r, g, b = rows[0, i], rows[1, i], rows[2, i]
            rows[0, i] = np.int32(xr * r + xg * g + xb * b) >> MATRIX_BITS
            rows[1, i] = np.int32(yr * r + yg * g + yb * b) >> MATRIX_BITS
            rows[2, i] = np.int32(zr * r + zg * g + zb * b) >> MATRIX_BITS
        for c in range(3):
            _look_up(rows[c, :count], rows[c], response)
        lightness, one, other = out[0, start:], out[1, start:], out[2, start:]
        for i in range(count):
            lightness[i] = np.int32(light * rows[1, i]) >> RESPONSE_BITS
            one[i] = np.int32(red_green * (rows[0, i] - rows[1, i])) >> RESPONSE_BITS
            other[i] = np.int32(yellow_blue * (rows[1, i] - rows[2, i])) >> RESPONSE_BITS
    return out


@kernel
def _look_up(out: np.ndarray, places: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = table[np.uint32(places[i])]


@kernel
def blur(planes: np.ndarray, side: int, middle: int) -> np.ndarray:
    """Three taps each way, with the edges repeated."""
    _, height, width = planes.shape
    out, line = np.empty_like(planes), np.empty(width + 2, np.int32)
    for c in range(len(planes)):
        for y in range(height):
            up, row, down = (
                planes[c, max(y - 1, 0)],
                planes[c, y],
                planes[c, min(y + 1, height - 1)],
            )
            for x in range(width):
                line[x + 1] = side * (up[x] + down[x]) + middle * row[x]
            line[0], line[-1], target = line[1], line[-2], out[c, y]
            for x in range(width):
                target[x] = (side * (line[x] + line[x + 2]) + middle * line[x + 1] + 128) >> 8
    return out


@kernel
def block_sums(planes: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`(C, H, W)` summed into the blocks that each row and each column is given to."""
    out = np.zeros((len(planes), rows[-1] + 1, columns[-1] + 1), np.int64)
    line = np.zeros(len(columns), np.int64)
    for c in range(len(planes)):
        for y in range(len(rows)):
            row = planes[c, y]
            for x in range(len(columns)):
                line[x] += row[x]
            if y + 1 == len(rows) or rows[y + 1] != rows[y]:
                for x in range(len(columns)):
                    out[c, rows[y], columns[x]] += line[x]
                line[:] = 0
    return out


@kernel
def most_similar(
    labels: np.ndarray,
    reduced: np.ndarray,
    full: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    out: np.ndarray,
    band: np.ndarray,
) -> None:
    """Give each full-size pixel the label of the most similar of the nine reduced pixels around it.

    Args:
        labels: `(h, w)`.
        reduced: `(3, h, w)` 8-bit colours.
        full: `(3, H, W)` 8-bit colours.
        down: `(4, H)` from `enlarging_axis`, as is `across`.
        out: `(H, W)`.
        band: the reduced rows whose pixels to fill.
    """
    (rows, columns), near = labels.shape, np.empty((9, 4), np.int32)
    tops, lefts = (
        np.searchsorted(down[0], np.arange(rows + 1)),
        np.searchsorted(across[0], np.arange(columns + 1)),
    )
    for row in band:
        for column in range(columns):
            mixed = False
            for n in range(9):
                y, x = (
                    min(max(row + n // 3 - 1, 0), rows - 1),
                    min(max(column + n % 3 - 1, 0), columns - 1),
                )
                near[n, 0], near[n, 1], near[n, 2] = (
                    reduced[0, y, x],
                    reduced[1, y, x],
                    reduced[2, y, x],
                )
                near[n, 3] = labels[y, x]
                mixed |= labels[y, x] != labels[row, column]
            for y in range(np.uint32(tops[row]), np.uint32(tops[row + 1])):
                for x in range(np.uint32(lefts[column]), np.uint32(lefts[column + 1])):
                    best = 0
                    if mixed:  # most blocks lie inside one region, and have nothing to choose
                        best = 2**62
                        for n in range(9):
                            cost = down[1 + n // 3, y] + across[1 + n % 3, x]
                            for c in range(3):
                                cost += (full[c, y, x] - near[n, c]) ** 2
                            best = min(best, 16 * cost + n)
                    out[y, x] = near[best & 15, 3]
