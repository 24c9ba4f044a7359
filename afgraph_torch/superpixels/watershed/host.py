"""The CPU's back end: one image, in numba."""

import numpy as np
from torch import Tensor

from ...images.checked import CheckedImage
from ...intensity.ranges import Box
from ...kernels.jit import kernel
from ...kernels.regions import crossings, join, number_joined, renumber, singletons, tally
from ..cells import Cells

_WALL, _NO_PASS = 2**15 - 1, 2**62


def cells(heights: Tensor, image: CheckedImage, box: Box, least: int, depth: int) -> Cells:
    """Flood the `(h, w)` int16 heights within the box into cells."""
    walls = heights if image.mask is None else heights.where(image.mask[box], _WALL)
    pixels, count = _basins(walls.numpy(), least, depth)
    if pixels.shape != image.size:
        inside, pixels = pixels, np.full(image.size, -1, np.int32)
        pixels[box] = inside
    return Cells.from_members(pixels, np.arange(count)[None])


@kernel
def _basins(heights: np.ndarray, least: int, depth: int) -> tuple[np.ndarray, int]:
    labels, count = _downhill(heights)
    flat, floors = heights.ravel(), np.full(count, _WALL, np.int64)
    for i in range(len(flat)):
        if labels[i] >= 0:
            floors[labels[i]] = min(floors[labels[i]], flat[i])
    ends = crossings(labels.reshape(heights.shape))
    passes = np.empty(len(ends), np.int64)
    for e in range(len(ends)):
        passes[e] = max(flat[ends[e, 0]], flat[ends[e, 1]])
        ends[e, 0], ends[e, 1] = labels[ends[e, 0]], labels[ends[e, 1]]
    owners, count = _spill(ends, passes, floors, tally(labels, count), least, depth)
    return renumber(labels, owners).reshape(heights.shape), count


@kernel
def _downhill(heights: np.ndarray) -> tuple[np.ndarray, int]:
    """The flat basins of single pixels, with -1 on a wall; and their number."""
    height, width = heights.shape
    parent = singletons(heights.size)
    for y in range(height):
        for x in range(width):
            lowest, step = heights[y, x], 0
            if x + 1 < width and heights[y, x + 1] < lowest:
                lowest, step = heights[y, x + 1], 1
            if y + 1 < height and heights[y + 1, x] < lowest:
                lowest, step = heights[y + 1, x], width
            if x > 0 and heights[y, x - 1] <= lowest:
                lowest, step = heights[y, x - 1], -1
            if y > 0 and heights[y - 1, x] <= lowest:
                step = -width
            if step and heights[y, x] != _WALL:
                join(parent, y * width + x, y * width + x + step)
    labels, count, flat = np.empty(heights.size, np.int32), 0, heights.ravel()
    for i in range(len(labels)):
        first = parent[i] == i
        labels[i] = -1 if flat[i] == _WALL else count if first else labels[parent[i]]
        count += first and flat[i] != _WALL
    return labels, count


@kernel
def _spill(
    ends: np.ndarray,
    passes: np.ndarray,
    floors: np.ndarray,
    areas: np.ndarray,
    least: int,
    depth: int,
) -> tuple[np.ndarray, int]:
    """The basin that each of the first ones ends up in, and their number. It uses up its input."""
    count, n_passes = len(areas), len(passes)
    owners = np.arange(count).astype(np.int32)
    while True:
        best, parent = np.full(count, _NO_PASS, np.int64), singletons(count)
        for e in range(n_passes):
            for side in range(2):  # a pass, and the basin behind it
                key = (passes[e] << 32) + ends[e, 1 - side]
                best[ends[e, side]] = min(best[ends[e, side]], key)
        for basin in range(count):
            shallow = (best[basin] >> 32) - floors[basin] < depth
            if best[basin] < _NO_PASS and (shallow or areas[basin] < least):
                join(parent, basin, best[basin] & (2**32 - 1))
        numbers, left = number_joined(parent)
        if left == count:
            return owners, count
        lowest, sizes = np.full(left, _WALL, np.int64), np.zeros(left, np.int32)
        for basin in range(count):
            lowest[numbers[basin]] = min(lowest[numbers[basin]], floors[basin])
            sizes[numbers[basin]] += areas[basin]
        kept = 0
        for e in range(n_passes):
            one, other = numbers[ends[e, 0]], numbers[ends[e, 1]]
            ends[kept, 0], ends[kept, 1], passes[kept] = one, other, passes[e]
            kept += one != other
        owners, floors, areas, count, n_passes = (
            renumber(owners, numbers),
            lowest,
            sizes,
            left,
            kept,
        )
