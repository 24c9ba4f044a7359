"""The CPU's rounds from pixels to fragments, on one image.

A region's totals are its three colour sums and its area. Indices are unsigned, which spares numba
a test at each, and inner loops avoid branches that would be mispredicted half the time.
"""

import numpy as np

from ...kernels.jit import kernel
from ...kernels.keys import (
    NO_KEY,
    SALT_BITS,
    colour_gap,
    contract,
    means_of,
    neighbour_across,
    scrambled,
)
from ...kernels.regions import number_picks, renumber_by_appearance, singletons


@kernel
def find_fragments(lab: np.ndarray, sharp: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """An `(H, W)` map of regions of at least `least` pixels, and their totals.

    Single pixels are compared in the slightly blurred `sharp`, and regions by their mean `lab`.
    """
    _, height, width = lab.shape
    first, count = number_picks(_pixel_picks(sharp) if least > 1 else singletons(height * width))
    totals, colours = np.zeros((count, 4), np.int64), lab.reshape(3, -1)
    for i in range(len(first)):
        region = np.uint32(first[i])
        for c in range(3):
            totals[region, c] += colours[c, i]
        totals[region, 3] += 1
    owners, totals = absorb_small(first.reshape(height, width), totals, least)
    order = renumber_by_appearance(first, owners, len(totals))
    return first.reshape(height, width), totals[order]


@kernel
def _pixel_picks(planes: np.ndarray) -> np.ndarray:
    """The first round, in which a row's keys can be worked out side by side."""
    _, height, width = planes.shape
    picks = np.empty((height, width), np.uint32)
    above, below = np.full(width, NO_KEY), np.empty(width, np.int64)
    beside = np.full(width + 1, NO_KEY)
    for y in range(height):
        _keys_along(beside[1:width], planes, y * width, 1, 0)
        below[:] = NO_KEY
        if y + 1 < height:
            _keys_along(below, planes, y * width, width, 1)
        for x in range(width):
            sideways = -1 if beside[x] < beside[x + 1] else 1
            upright = -width if above[x] < below[x] else width
            one, other = min(beside[x], beside[x + 1]), min(above[x], below[x])
            step = sideways if one < other else upright if other < one else 0
            picks[y, x] = y * width + x + step
        above, below = below, above
    return picks.ravel()


@kernel
def _keys_along(keys: np.ndarray, planes: np.ndarray, start: int, step: int, down: int) -> None:
    light, a, b = planes[0].ravel()[start:], planes[1].ravel()[start:], planes[2].ravel()[start:]
    next_light, next_a, next_b = light[step:], a[step:], b[step:]
    for x in range(len(keys)):
        gap = (light[x] - next_light[x]) ** 2 + (a[x] - next_a[x]) ** 2 + (b[x] - next_b[x]) ** 2
        keys[x] = (gap << SALT_BITS) | scrambled(2 * (start + x) + down)


@kernel
def absorb_small(
    labels: np.ndarray, totals: np.ndarray, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """Regions of an `(H, W)` map join the neighbour of nearest colour until none is small.

    Returns:
        The region that each has become part of, and those regions' totals.
    """
    links, small = _links(labels), totals[:, 3] < least
    owners = np.arange(len(totals), dtype=np.int32)
    while len(links):
        means, best = means_of(totals), np.full(len(totals), NO_KEY)
        for e in range(len(links)):
            a, b = links[e, 0], links[e, 1]
            key = (colour_gap(means, a, b) << SALT_BITS) + links[e, 2]
            best[a] = min(best[a], key)
            best[b] = min(best[b], key)
        merged, totals = contract(_picks(best, small, labels, owners), totals)
        for region in range(len(owners)):
            owners[region] = merged[np.uint32(owners[region])]
        small, kept = totals[:, 3] < least, np.uint64(0)
        for e in range(len(links)):
            a, b = np.uint32(merged[links[e, 0]]), np.uint32(merged[links[e, 1]])
            links[kept, 0], links[kept, 1], links[kept, 2] = a, b, links[e, 2]
            kept += np.uint64((a != b) & (small[a] | small[b]))
        links = links[:kept]
    return owners, totals


@kernel
def _picks(
    best: np.ndarray, small: np.ndarray, labels: np.ndarray, owners: np.ndarray
) -> np.ndarray:
    """Each small region's neighbour across its best link."""
    picks = singletons(len(best))
    for region in range(len(best)):
        if small[region] & (best[region] != NO_KEY):
            picks[region] = neighbour_across(best[region], region, labels, owners)
    return picks


@kernel
def _links(labels: np.ndarray) -> np.ndarray:
    """`(n, 3)`: the regions of each two neighbouring pixels that differ, and the salt there."""
    height, width = labels.shape
    links, n = np.empty((2 * labels.size + 1, 3), np.uint32), np.uint64(0)
    for y in range(height):
        row = labels[y]
        for down, others in ((0, row[1:]), (1, labels[min(y + 1, height - 1)][:])):
            for x in range(len(others)):
                links[n, 0], links[n, 1], links[n, 2] = (
                    row[x],
                    others[x],
                    2 * (y * width + x) + down,
                )
                n += np.uint64((row[x] != others[x]) & ((row[x] | others[x]) >= 0))
    for e in range(n):
        links[e, 2] = scrambled(np.int64(links[e, 2]))
    return links[:n]
