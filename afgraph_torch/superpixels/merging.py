"""Rules that merge touching regions of a label map."""

import numpy as np

from ..kernels.jit import kernel
from ..kernels.regions import (
    colour_sums,
    crossings,
    distinct_pairs,
    join,
    number_joined,
    relabel,
    singletons,
    sums,
)


class ColourRegions:
    """Regions with their colours and neighbours, kept up to date as they merge.

    Args:
        labels: `(H, W)`, numbered below `count`.
        planes: `(3, H, W)` colours.
    """

    def __init__(self, labels: np.ndarray, count: int, planes: np.ndarray) -> None:
        self._labels = labels
        self.owners = np.arange(count, dtype=np.int32)  # the present region of each first one
        self.colours = colour_sums(labels, planes, count)
        self._first_areas = self.colours[:, 3].copy()
        pixels = crossings(labels)
        self._pairs, rows = distinct_pairs(pixels, labels.ravel(), count)
        self._crossings = pixels, rows

    def labels(self) -> np.ndarray:
        return relabel(self._labels.ravel(), self.owners).reshape(self._labels.shape)

    def largest_parts(self) -> np.ndarray:
        """Find the largest of the first regions that each region holds."""
        order = np.lexsort((self._first_areas, self.owners))
        return order[np.diff(self.owners[order], append=-1) != 0]

    def fuse_similar(self, distance: float, edges: np.ndarray, strength: float) -> None:
        """Fuse neighbours within a colour `distance` whose border is weaker than `strength`.

        It must come before any other merging. `edges` holds the `(H, W)` pixels' strengths.
        """
        assert len(self.colours) == len(self.owners)
        borders = _border_sums(*self._crossings, edges.ravel(), len(self._pairs))
        self._contract(_similar_pairs(self._pairs, borders, self.colours, distance, strength))

    def absorb_small(self, min_size: float) -> None:
        """Merge each small region into the neighbour of nearest colour, until none is left."""
        while self._contract(_nearest_to_small(self._pairs, self.colours, min_size)):
            pass

    def _contract(self, parent: np.ndarray) -> bool:
        merged, count = number_joined(parent)
        if count == len(merged):
            return False
        self.owners = relabel(self.owners, merged)
        self.colours = sums(merged, self.colours, count)
        self._pairs, _ = distinct_pairs(self._pairs, merged, count)
        return True


@kernel
def _border_sums(pixels: np.ndarray, rows: np.ndarray, strength: np.ndarray, n: int) -> np.ndarray:
    out = np.zeros((n, 2))
    for e in range(len(rows)):
        row, one, other = np.uint32(rows[e]), np.uint32(pixels[e, 0]), np.uint32(pixels[e, 1])
        out[row, 0] += strength[one] + strength[other]
        out[row, 1] += 2
    return out


@kernel
def _colour_gaps(pairs: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Squared distances between the mean colours of each pair."""
    means = np.empty((len(colours), 3), np.float32)
    for i in range(len(colours)):
        scale = 1 / colours[i, 3]
        for c in range(3):
            means[i, c] = colours[i, c] * scale
    gaps = np.zeros(len(pairs), np.float32)
    for e in range(len(pairs)):
        for c in range(3):
            gaps[e] += (means[np.uint32(pairs[e, 0]), c] - means[np.uint32(pairs[e, 1]), c]) ** 2
    return gaps


@kernel
def _similar_pairs(
    pairs: np.ndarray, borders: np.ndarray, colours: np.ndarray, distance: float, strength: float
) -> np.ndarray:
    parent, gaps = singletons(len(colours)), _colour_gaps(pairs, colours)
    for e in range(len(pairs)):
        if (borders[e, 0] < strength * borders[e, 1]) & (gaps[e] < distance**2):
            join(parent, pairs[e, 0], pairs[e, 1])
    return parent


@kernel
def _nearest_to_small(pairs: np.ndarray, colours: np.ndarray, min_size: float) -> np.ndarray:
    # A positive float's bits sort as it does, so one branch-free minimum finds gap and neighbour.
    gaps = _colour_gaps(pairs, colours).view(np.int32)
    none = np.iinfo(np.int64).max
    nearest = np.full(len(colours), none)
    for e in range(len(pairs)):
        a, b, gap = np.uint32(pairs[e, 0]), np.uint32(pairs[e, 1]), np.int64(gaps[e]) << 32
        nearest[a] = min(nearest[a], gap | np.int64(b))
        nearest[b] = min(nearest[b], gap | np.int64(a))
    parent = singletons(len(colours))
    for region in range(len(colours)):
        if colours[region, 3] < min_size and nearest[region] != none:
            join(parent, region, nearest[region] & 0xFFFFFFFF)
    return parent


@kernel
def join_equal_flat_regions(labels: np.ndarray, count: int, planes: np.ndarray) -> np.ndarray:
    """Join touching regions of exactly the same flat colour.

    Blurring leaves such strips along every edge of a drawing; nothing could tell them apart.
    """
    colours, flat_labels = planes.reshape(3, -1), labels.ravel()
    sample = np.full(count, -1, np.int32)
    varies = np.zeros(count, np.bool_)
    for i, region in enumerate(flat_labels):
        if sample[region] < 0:
            sample[region] = i
        elif not varies[region]:
            varies[region] = _differ(colours, i, sample[region])
    if count - varies.sum() < 2:
        return labels
    parent = singletons(count)
    for i, j in crossings(labels):
        a, b = flat_labels[i], flat_labels[j]
        if not (varies[a] or varies[b] or _differ(colours, i, j)):
            join(parent, a, b)
    return relabel(flat_labels, number_joined(parent)[0]).reshape(labels.shape)


@kernel
def _differ(colours: np.ndarray, i: int, j: int) -> bool:
    gap = 0.0
    for c in range(3):
        gap += abs(colours[c, i] - colours[c, j])
    return gap > 1e-5
