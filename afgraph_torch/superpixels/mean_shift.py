"""Edge-aware mean-shift segmentation (Comaniciu and Meer 2002; Christoudias et al. 2002)."""

import numpy as np

from ..kernels.jit import kernel
from ..kernels.lanes import WIDTH, load, splat, total, where_below
from ..kernels.regions import join_row, number_joined, singletons
from .filters import gaussian_blur, gradient_rank, rgb_to_luv
from .merging import ColourRegions

RADIUS = 7  # a window's row is then one vector
_OFFSETS = np.arange(WIDTH, dtype=np.float32) - RADIUS
_DISC = (np.hypot(*np.meshgrid(_OFFSETS, _OFFSETS[:-1])) <= RADIUS).astype(np.float32)
_FORWARD = ((0, 1), (1, -1), (1, 0), (1, 1))
_ALIKE = 0.3  # of the squared range radius
_MAX_STEPS = 50
_EDGE_DISCOUNT = 0.9
_STRONG_EDGE = 0.3


class MeanShift:
    """One `(3, H, W)` image in [0, 1], prepared for any number of range radii."""

    def __init__(self, rgb: np.ndarray) -> None:
        self.luv = rgb_to_luv(rgb)
        self.rank = gradient_rank(gaussian_blur(self.luv, 1.0))
        _, height, width = rgb.shape
        # Rows of L, u, v and weight lie together; the margin has no weight.
        self.padded = np.zeros((height + 2 * RADIUS, 4, width + WIDTH), np.float32)
        inside = self.padded[RADIUS:-RADIUS, :, RADIUS : RADIUS + width]
        inside[:, :3] = self.luv.transpose(1, 0, 2)
        inside[:, 3] = 1 - _EDGE_DISCOUNT * self.rank

    def modes(self, range_radius: float) -> np.ndarray:
        """`(3, H, W)`: the colour of the mode that each pixel climbs to."""
        return _climb(self.padded, self.luv, np.float32(range_radius))

    def segment(self, range_radius: float, min_size: float) -> np.ndarray:
        """`(H, W)` labels."""
        modes = self.modes(range_radius)
        labels, count = _plateaus(modes)
        regions = ColourRegions(labels.reshape(self.rank.shape), count, modes)
        regions.fuse_similar(range_radius / 2, self.rank, _STRONG_EDGE)
        regions.absorb_small(float(min_size))
        return regions.labels()


@kernel
def _climb(padded: np.ndarray, luv: np.ndarray, radius: np.float32) -> np.ndarray:
    """Follow each pixel uphill. Like pixels beside its start or on its way share its mode."""
    _, height, width = luv.shape
    stride = padded.shape[2]
    colours, modes = luv.reshape(3, -1), np.empty((3, height * width), np.float32)
    unseen, on_path, finished = 0, 1, 2
    state = np.zeros(height * width, np.uint8)
    path = np.empty(1 + len(_FORWARD) + _MAX_STEPS, np.uint32)
    limit, half = radius * radius, np.float32(0.5)
    limits = limit * _DISC  # nothing is near enough outside the disc
    for start in range(height * width):
        if state[start] != unseen:
            continue
        y, x = divmod(np.uint32(start), np.uint32(width))
        light, u, v = colours[0, start], colours[1, start], colours[2, start]
        path[0], length, state[start] = start, 1, on_path
        for down, right in _FORWARD:
            inside = y + down < height and 0 <= x + right < width
            i = np.uint32(start + inside * (down * width + right))
            follows = (state[i] == unseen) & (_gap(colours, i, light, u, v) < _ALIKE * limit)
            path[length], state[i] = i, max(state[i], on_path * follows)  # with no branch to guess
            length += follows
        for _ in range(_MAX_STEPS):
            mass = sum_l = sum_u = sum_v = sum_y = splat(0)
            for row in range(1, 2 * RADIUS, 2):  # every other row finds the same modes
                at = (y + row) * 4 * stride + x
                dl = load(padded, at) - splat(light)
                du = load(padded, at + stride) - splat(u)
                dv = load(padded, at + 2 * stride) - splat(v)
                gap, weight = dl * dl + du * du + dv * dv, load(padded, at + 3 * stride)
                weight = where_below(gap, load(limits, row * WIDTH), weight)
                mass += weight
                sum_l += weight * dl
                sum_u += weight * du
                sum_v += weight * dv
                sum_y += weight * splat(_OFFSETS[row])
            scale = np.float32(1) / (total(mass) + np.float32(1e-12))
            step_l, step_u, step_v = (
                total(sum_l) * scale,
                total(sum_u) * scale,
                total(sum_v) * scale,
            )
            step_y, step_x = total(sum_y) * scale, total(mass * load(_OFFSETS, 0)) * scale
            light, u, v = light + step_l, u + step_u, v + step_v
            moved = (step_l**2 + step_u**2 + step_v**2) * RADIUS**2
            if moved + (step_y**2 + step_x**2) * limit < 0.01 * limit * RADIUS**2:
                break
            y, x = (
                np.uint32(np.float32(y) + step_y + half),
                np.uint32(np.float32(x) + step_x + half),
            )
            i = np.uint32(y * width + x)
            if _gap(colours, i, light, u, v) < half * limit:
                if state[i] == finished:
                    light, u, v = modes[0, i], modes[1, i], modes[2, i]
                    break
                if state[i] == unseen:
                    path[length], state[i] = i, on_path
                    length += 1
        for step in range(length):
            i = path[step]
            modes[0, i], modes[1, i], modes[2, i], state[i] = light, u, v, finished
    return modes.reshape(luv.shape)


@kernel
def _gap(colours: np.ndarray, i: np.uint32, light: float, u: float, v: float) -> float:
    return (colours[0, i] - light) ** 2 + (colours[1, i] - u) ** 2 + (colours[2, i] - v) ** 2


@kernel
def _plateaus(modes: np.ndarray) -> tuple[np.ndarray, int]:
    """Join neighbouring pixels whose modes differ by under 1 in each channel."""
    _, height, width = modes.shape
    parent = singletons(height * width)
    apart = np.empty((2, width), np.bool_)
    for y in range(height):
        apart[:] = False
        for c in range(3):
            plane = modes[c]  # indexed, since iterating would hide that it is contiguous
            _mark_steps(apart[0, 1:], plane[y, 1:], plane[y])
            _mark_steps(apart[1], plane[y], plane[y - 1])
        join_row(parent, y, apart)
    return number_joined(parent)


@kernel
def _mark_steps(apart: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    for x in range(len(apart)):
        apart[x] |= abs(one[x] - other[x]) >= 1
