"""Per-pixel preparation for the superpixel kernels, on `(3, H, W)` float32 planes.

These run beside the kernels on worker threads, several times faster than kornia or SciPy.
"""

import numpy as np

from ..kernels.jit import kernel

_STEPS = 255 * 16  # table entries; every 8-bit level falls on one
_LEVELS = np.linspace(0, 1, _STEPS + 1)
_LINEAR = np.where(_LEVELS > 0.04045, ((_LEVELS + 0.055) / 1.055) ** 2.4, _LEVELS / 12.92)
_LIGHTNESS = np.where(_LEVELS > 0.008856, 116 * np.cbrt(_LEVELS) - 16, 903.3 * _LEVELS)


def gaussian_blur(planes: np.ndarray, sigma: float) -> np.ndarray:
    """Blur each plane, mirrored at its edges."""
    if sigma == 0:
        return planes
    reach = int(4 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    rows, columns = (np.pad(np.arange(size), reach, "symmetric") for size in planes.shape[1:])
    return _convolve(planes, (taps / taps.sum()).astype(np.float32), rows, columns)


@kernel
def _convolve(
    planes: np.ndarray, taps: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    width, reach = planes.shape[2], len(taps) // 2
    out = np.zeros_like(planes)
    line = np.empty(len(columns), np.float32)
    inside = line[reach : reach + width]
    for channel in range(len(planes)):
        for y in range(planes.shape[1]):
            line[:] = 0
            for t in range(len(taps)):
                _add_scaled(inside, planes[channel, rows[y + t]], taps[t])
            for x in range(reach):
                line[x], line[-1 - x] = inside[columns[x]], inside[columns[-1 - x]]
            for t in range(len(taps)):
                _add_scaled(out[channel, y], line[t:], taps[t])
    return out


@kernel
def _add_scaled(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    for x in range(len(target)):
        target[x] += factor * source[x]


def rgb_to_luv(rgb: np.ndarray) -> np.ndarray:
    """sRGB in [0, 1] to CIE Luv under D65."""
    return _luv(rgb.reshape(3, -1), _LINEAR, _LIGHTNESS).reshape(rgb.shape)


@kernel
def _luv(rgb: np.ndarray, linear: np.ndarray, lightness: np.ndarray) -> np.ndarray:
    out = np.empty_like(rgb)
    for i in range(rgb.shape[1]):
        r = linear[np.uint32(rgb[0, i] * _STEPS + 0.5)]
        g = linear[np.uint32(rgb[1, i] * _STEPS + 0.5)]
        b = linear[np.uint32(rgb[2, i] * _STEPS + 0.5)]
        x = 0.412453 * r + 0.357580 * g + 0.180423 * b
        y = 0.212671 * r + 0.715160 * g + 0.072169 * b
        z = 0.019334 * r + 0.119193 * g + 0.950227 * b
        step = min(int(y * _STEPS), _STEPS - 1)
        light = lightness[step] + (y * _STEPS - step) * (lightness[step + 1] - lightness[step])
        scale = 1 / (x + 15 * y + 3 * z + 1e-12)
        out[0, i] = light
        out[1, i] = 13 * light * (4 * x * scale - 0.197839)
        out[2, i] = 13 * light * (9 * y * scale - 0.468342)
    return out


@kernel
def gradient_rank(planes: np.ndarray) -> np.ndarray:
    """`(H, W)`: the share of pixels whose gradient is weaker than this one's."""
    _, height, width = planes.shape
    bins = np.empty((height, width), np.uint16)
    below = np.zeros(4097, np.float32)
    energy, across = np.empty(width, np.float32), np.empty(width, np.float32)
    for y in range(height):
        energy[:] = 0
        for c in range(3):
            row, last = planes[c, y], width - 1
            across[0], across[last] = row[min(1, last)] - row[0], row[last] - row[max(last - 1, 0)]
            for x in range(width - 2):
                across[x + 1] = row[x + 2] - row[x]
            up, down = planes[c, max(y - 1, 0)], planes[c, min(y + 1, height - 1)]
            for x in range(width):
                energy[x] = energy[x] + across[x] ** 2 + (down[x] - up[x]) ** 2
        for x in range(width):
            bins[y, x] = np.int32(min(np.sqrt(energy[x]) * np.float32(32), np.float32(4095)))
        for x in range(width):
            below[bins[y, x] + 1] += 1
    for i in range(4096):
        below[i + 1] += below[i]
    rank, shares = np.empty((height, width), np.float32), below / np.float32(bins.size)
    for y in range(height):
        for x in range(width):
            rank[y, x] = shares[bins[y, x]]
    return rank
