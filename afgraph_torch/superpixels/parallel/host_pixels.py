"""The CPU's work on pixels: colour, blur, and going to and from the working size."""

import numpy as np

from ...kernels.jit import kernel
from . import fixed_lab


def lab_planes(levels: np.ndarray, step: int) -> np.ndarray:
    """`(3, H, W)` values, of `step` levels each, to int16 Lab."""
    tables = fixed_lab.LINEAR[::step].copy(), fixed_lab.MATRIX, fixed_lab.RESPONSE, fixed_lab.GAINS
    bits = fixed_lab.MATRIX_BITS, fixed_lab.RESPONSE_BITS
    return _lab(levels.reshape(3, -1), *tables, *bits).reshape(levels.shape)


@kernel
def _lab(
    values: np.ndarray,
    linear: np.ndarray,
    matrix: np.ndarray,
    response: np.ndarray,
    gains: np.ndarray,
    matrix_bits: int,
    response_bits: int,
) -> np.ndarray:
    out = np.empty(values.shape, np.int16)
    (xr, xg, xb), (yr, yg, yb), (zr, zg, zb) = matrix[0], matrix[1], matrix[2]
    light, red_green, yellow_blue = gains
    for i in range(values.shape[1]):
        r, g, b = linear[values[0, i]], linear[values[1, i]], linear[values[2, i]]
        x = response[np.uint32((xr * r + xg * g + xb * b) >> matrix_bits)]
        y = response[np.uint32((yr * r + yg * g + yb * b) >> matrix_bits)]
        z = response[np.uint32((zr * r + zg * g + zb * b) >> matrix_bits)]
        out[0, i] = (light * y) >> response_bits
        out[1, i] = (red_green * (x - y)) >> response_bits
        out[2, i] = (yellow_blue * (y - z)) >> response_bits
    return out


@kernel
def blur(planes: np.ndarray, side: int, middle: int) -> np.ndarray:
    """Three taps each way, with the edges repeated."""
    _, height, width = planes.shape
    out, line = np.empty_like(planes), np.empty(width + 2, np.int32)
    side, middle = np.int32(side), np.int32(middle)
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
def likest(
    labels: np.ndarray, reduced: np.ndarray, full: np.ndarray, down: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """Give each full-size pixel the label of the likest of the nine reduced pixels around it.

    Args:
        labels: `(h, w)`.
        reduced: `(3, h, w)` 8-bit colours.
        full: `(3, H, W)` 8-bit colours.
        down: `(4, H)` from `enlarging_axis`, as is `across`.
    """
    (_, height, width), (rows, columns) = full.shape, labels.shape
    out, best = np.empty((height, width), np.int32), np.empty(width, np.int32)
    # Reduced rows, stretched to full width at three shifts: the inner loop is then linear.
    stretched, ready = np.empty((3, 3, 5, width), np.int32), 0
    for y in range(height):
        while ready < min(down[0, y] + 2, rows):
            for shift in range(3):
                near = stretched[ready % 3, shift]
                for x in range(width):
                    column = min(max(across[0, x] + shift - 1, 0), columns - 1)
                    for c in range(3):
                        near[c, x] = reduced[c, ready, column]
                    near[3, x], near[4, x] = across[1 + shift, x], labels[ready, column]
            ready += 1
        best[:] = 2**30
        for rise in range(3):
            row = min(max(down[0, y] + rise - 1, 0), rows - 1)
            for shift in range(3):
                _keep_likest(out[y], best, full, y, stretched[row % 3, shift], down[1 + rise, y])
    return out


@kernel
def _keep_likest(
    labels: np.ndarray, best: np.ndarray, full: np.ndarray, y: int, near: np.ndarray, far: np.int32
) -> None:
    red, green, blue = full[0, y], full[1, y], full[2, y]
    for x in range(len(labels)):
        r, g = np.int32(red[x] - near[0, x]), np.int32(green[x] - near[1, x])
        b = np.int32(blue[x] - near[2, x])
        cost = np.int32(r * r + g * g + b * b + near[3, x] + far)
        labels[x] = near[4, x] if cost < best[x] else labels[x]
        best[x] = min(cost, best[x])
