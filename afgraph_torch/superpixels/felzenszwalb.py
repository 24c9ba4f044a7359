"""Efficient graph-based segmentation (Felzenszwalb and Huttenlocher 2004), 8-connected."""

import numpy as np

from ..kernels.jit import kernel
from ..kernels.regions import number_sets, root, singletons
from .filters import gaussian_blur
from .merging import join_equal_flat_regions

_LONGEST = 442  # the diagonal of the 8-bit colour cube
_RUN = 512  # edges that are sifted at a time


class Felzenszwalb:
    """One `(3, H, W)` image in [0, 1], its edges sorted once for all settings of one sigma.

    Weights are rounded to `1 / resolution` of an 8-bit level, so one counting pass sorts them.
    """

    def __init__(self, rgb: np.ndarray, sigma: float, resolution: int = 128) -> None:
        self.rgb, self.resolution = rgb, resolution
        self.edges, self.starts = _sorted_edges(gaussian_blur(rgb, sigma), resolution)

    def segment(self, scale: float, min_size: float) -> np.ndarray:
        """`(H, W)` labels. `scale` is the paper's k, for colours in 0..255."""
        _, height, width = self.rgb.shape
        labels, count = _grow(
            self.edges, self.starts, height, width, float(scale * self.resolution), float(min_size)
        )
        return join_equal_flat_regions(labels.reshape(height, width), count, self.rgb)


@kernel
def _sorted_edges(planes: np.ndarray, resolution: int) -> tuple[np.ndarray, np.ndarray]:
    """Edges as `4 * pixel + direction`, lightest first, and where each weight's run starts."""
    _, height, width = planes.shape
    absent = _LONGEST * resolution
    keys = np.empty((height, 4, width), np.uint32)
    starts = np.zeros(absent + 3, np.uint32)
    for y in range(height):
        keys[y] = absent
        for direction, (down, right) in enumerate(((0, 1), (1, 0), (1, 1), (1, -1))):
            if y + down < height:
                first, last = max(-right, 0), width - max(right, 0)
                here, there = y * width + first, (y + down) * width + first + right
                _weigh(keys[y, direction, first:last], planes, here, there, 255 * resolution)
        for key in keys[y].ravel():
            starts[key + np.uint32(2)] += 1
    for key in range(absent + 1):
        starts[key + 2] += starts[key + 1]
    edges, places = np.empty(keys.size, np.uint32), starts[1:]
    for y in range(height):
        for x in range(width):
            for direction in range(4):
                key = keys[y, direction, x]
                edges[places[key]] = 4 * (y * width + x) + direction
                places[key] += 1
    return edges[: starts[absent]], starts[: absent + 1]


@kernel
def _weigh(keys: np.ndarray, planes: np.ndarray, here: int, there: int, scale: int) -> None:
    r, g, b = planes[0].ravel(), planes[1].ravel(), planes[2].ravel()
    r0, g0, b0, r1, g1, b1 = r[here:], g[here:], b[here:], r[there:], g[there:], b[there:]
    for x in range(len(keys)):
        distance = np.sqrt((r0[x] - r1[x]) ** 2 + (g0[x] - g1[x]) ** 2 + (b0[x] - b1[x]) ** 2)
        keys[x] = np.int32(distance * np.float32(scale) + np.float32(0.5))


@kernel
def _grow(
    edges: np.ndarray, starts: np.ndarray, height: int, width: int, scale: float, min_size: float
) -> tuple[np.ndarray, int]:
    steps = np.array([1, width, width + 1, width - 1], np.uint32)
    parent = singletons(height * width)
    state = np.empty((height * width, 2), np.float32)  # side by side, for one cache miss
    size, threshold = state[:, 0], state[:, 1]
    size[:], threshold[:] = 1, scale
    refused, n_refused = np.empty((len(edges), 2), np.uint32), 0
    apart, weight = np.empty((_RUN, 3), np.uint32), 0
    for first in range(0, len(edges), _RUN):
        for row in range(_filter_edges(edges[first : first + _RUN], steps, parent, apart)):
            a, b = root(parent, parent[apart[row, 0]]), root(parent, parent[apart[row, 1]])
            if a == b:
                continue
            while starts[weight + 1] <= first + apart[row, 2]:
                weight += 1
            if weight <= min(threshold[a], threshold[b]):
                a, b = (a, b) if size[a] >= size[b] else (b, a)
                parent[b] = a
                size[a] += size[b]
                threshold[a] = weight + scale / size[a]
            else:
                refused[n_refused, 0], refused[n_refused, 1] = a, b
                n_refused += min(size[a], size[b]) < min_size
    for e in range(n_refused):
        a, b = root(parent, refused[e, 0]), root(parent, refused[e, 1])
        if a != b and min(size[a], size[b]) < min_size:
            a, b = (a, b) if size[a] >= size[b] else (b, a)
            parent[b] = a
            size[a] += size[b]
    return number_sets(parent)


@kernel
def _filter_edges(
    edges: np.ndarray, steps: np.ndarray, parent: np.ndarray, apart: np.ndarray
) -> int:
    """How many edges may lie between two regions. `apart` gets their ends' ancestors and places.

    With no branch to mispredict, the cache misses of many edges overlap.
    """
    count = 0
    for place in range(len(edges)):
        pixel = edges[place] >> np.uint32(2)
        other = pixel + steps[edges[place] & np.uint32(3)]
        a, b = parent[parent[parent[pixel]]], parent[parent[parent[other]]]
        parent[pixel], parent[other] = a, b
        row = np.uint32(count)
        apart[row, 0], apart[row, 1], apart[row, 2] = a, b, place
        count += a != b
    return count
