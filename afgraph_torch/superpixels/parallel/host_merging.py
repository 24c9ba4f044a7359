"""The CPU's rounds of merging, on one picture.

A region's totals are its three colour sums and its area.
"""

import numpy as np

from ...kernels.jit import kernel
from ...kernels.keys import scrambled, whole_root
from ...kernels.regions import crossings, distinct_pairs, join, number_joined, singletons
from .recipe import COLOUR, MAX_COST, SALT_BITS, STRENGTH, WEAKEST

_NO_KEY = np.iinfo(np.int64).max
_LENGTH, _STRENGTH, _WEAKEST, _SALT = range(4)  # the columns of a table of borders


@kernel
def find_atoms(lab: np.ndarray, sharp: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """An `(H, W)` map of regions of at least `least` pixels, and their totals.

    Single pixels are compared in the slightly blurred `sharp`, and regions by their mean `lab`.
    """
    _, height, width = lab.shape
    parent = _join_pixels(sharp) if least > 1 else singletons(height * width)
    first, count = number_joined(parent)
    totals, colours = np.zeros((count, 4), np.int64), lab.reshape(3, -1)
    for i in range(len(first)):
        row = totals[np.uint32(first[i])]
        for c in range(3):
            row[c] += colours[c, i]
        row[3] += 1
    owners, totals = absorb_small(first.reshape(height, width), totals, least)
    for i in range(len(first)):
        first[i] = owners[np.uint32(first[i])]
    return first.reshape(height, width), totals


@kernel
def _join_pixels(planes: np.ndarray) -> np.ndarray:
    """The first round, in which a row's keys can be worked out side by side."""
    _, height, width = planes.shape
    parent = singletons(height * width)
    above, below = np.full(width, _NO_KEY), np.empty(width, np.int64)
    beside, steps = np.full(width + 1, _NO_KEY), np.empty(width, np.int64)
    for y in range(height):
        _keys_along(beside[1:width], planes, y * width, 1, 0)
        below[:] = _NO_KEY
        if y + 1 < height:
            _keys_along(below, planes, y * width, width, 1)
        for x in range(width):
            sideways = -1 if beside[x] < beside[x + 1] else 1
            upright = -width if above[x] < below[x] else width
            one, other = min(beside[x], beside[x + 1]), min(above[x], below[x])
            steps[x] = sideways if one < other else upright if other < one else 0
        for x in range(width):
            join(parent, y * width + x, y * width + x + steps[x])
        above, below = below, above
    return parent


@kernel
def _keys_along(keys: np.ndarray, planes: np.ndarray, start: int, step: int, down: int) -> None:
    light, a, b = planes[0].ravel()[start:], planes[1].ravel()[start:], planes[2].ravel()[start:]
    next_light, next_a, next_b = light[step:], a[step:], b[step:]
    for x in range(len(keys)):
        gap = (light[x] - next_light[x]) ** 2 + (a[x] - next_a[x]) ** 2 + (b[x] - next_b[x]) ** 2
        keys[x] = (gap << SALT_BITS) | scrambled(2 * (start + x) + down)


@kernel
def _salt(one: int, other: int, width: int) -> int:
    """Of the border between two neighbouring pixels."""
    return scrambled(2 * np.int64(one) + (other - one == width))


@kernel
def absorb_small(
    labels: np.ndarray, totals: np.ndarray, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """Regions of an `(H, W)` map join the neighbour of nearest colour until none is small.

    Returns:
        The region that each has become part of, and those regions' totals.
    """
    pixels, flat = crossings(labels), labels.ravel()
    pairs, count = np.empty((len(pixels), 3), np.uint32), len(pixels)
    for e in range(count):
        one, other = np.uint32(pixels[e, 0]), np.uint32(pixels[e, 1])
        pairs[e, 0], pairs[e, 1] = flat[one], flat[other]
        pairs[e, 2] = _salt(pixels[e, 0], pixels[e, 1], labels.shape[1])
    owners = merged = np.arange(len(totals), dtype=np.int32)
    while True:
        small, kept = totals[:, 3] < least, 0
        for e in range(count):
            a, b = np.uint32(merged[pairs[e, 0]]), np.uint32(merged[pairs[e, 1]])
            pairs[kept, 0], pairs[kept, 1], pairs[kept, 2] = a, b, pairs[e, 2]
            kept += (a != b) & (small[a] | small[b])
        if (count := kept) == 0:
            return owners, totals
        means, best = _means(totals), np.full(len(totals), _NO_KEY)
        picks = np.empty(len(totals), np.uint32)
        for e in range(count):
            a, b = pairs[e, 0], pairs[e, 1]
            key = (_gap(means, a, b) << SALT_BITS) | np.int64(pairs[e, 2])
            _offer(best, picks, a, key, b)
            _offer(best, picks, b, key, a)
        parent = singletons(len(totals))
        for region in range(len(totals)):
            if small[region] and best[region] != _NO_KEY:
                join(parent, region, picks[region])
        merged, totals = _contract(parent, totals)
        owners = merged[owners]


@kernel
def _offer(best: np.ndarray, picks: np.ndarray, region: np.uint32, key: int, pick: int) -> None:
    """Without a branch, which would be mispredicted half the time."""
    before = best[region]
    picks[region] ^= (picks[region] ^ pick) & ((key - before) >> 63)
    best[region] = min(key, before)


@kernel
def _means(totals: np.ndarray) -> np.ndarray:
    """Rounded towards zero. The sums are far below 2^53, so float64 divides them exactly."""
    means = np.empty((len(totals), 4), np.int16)
    for region in range(len(totals)):
        for c in range(4):
            means[region, c] = totals[region, c] / totals[region, 3]
    return means


@kernel
def _gap(means: np.ndarray, a: np.uint32, b: np.uint32) -> int:
    gap = 0
    for c in range(3):
        gap += (means[a, c] - means[b, c]) ** 2
    return gap


@kernel
def _contract(parent: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    merged, count = number_joined(parent)
    sums = np.zeros((count, 4), np.int64)
    for region in range(len(totals)):
        for c in range(4):
            sums[np.uint32(merged[region]), c] += totals[region, c]
    return merged, sums


@kernel
def atom_borders(
    atoms: np.ndarray, totals: np.ndarray, soft: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`(E, 2)` touching atoms, and their `(E, 4)` borders, with strengths from `soft` colours."""
    pixels, colours, means = crossings(atoms), soft.reshape(3, -1), _means(totals)
    pairs, rows = distinct_pairs(pixels, atoms.ravel(), len(totals))
    borders = np.zeros((len(pairs), 4), np.int64)
    for e in range(len(pairs)):
        gap = _gap(means, np.uint32(pairs[e, 0]), np.uint32(pairs[e, 1]))
        borders[e, _WEAKEST], borders[e, _SALT] = whole_root(gap), _NO_KEY
    for e in range(len(pixels)):
        one, other, row = np.uint32(pixels[e, 0]), np.uint32(pixels[e, 1]), np.uint32(rows[e])
        gap = 0
        for c in range(3):
            gap += (colours[c, one] - colours[c, other]) ** 2
        borders[row, _LENGTH] += 1
        borders[row, _STRENGTH] += whole_root(gap)
        salt = _salt(pixels[e, 0], pixels[e, 1], atoms.shape[1])
        borders[row, _SALT] = min(borders[row, _SALT], salt)
    return pairs, borders


@kernel
def grow_scale(
    pairs: np.ndarray, borders: np.ndarray, totals: np.ndarray, rounds: np.ndarray
) -> np.ndarray:
    """Each atom's superpixel, after `(R, 4)` rounds."""
    contrast = borders[:, _WEAKEST].sum() // max(len(borders), 1)
    owners, inner = np.arange(len(totals), dtype=np.int32), np.zeros(len(totals), np.int64)
    step = 0
    while len(pairs):
        measure, limit, least, slack = rounds[min(step, len(rounds) - 1)]
        limit = (limit * contrast) >> 8 if measure == WEAKEST else limit
        best, picks = _cheapest(pairs, borders, totals, measure)
        parent, swallowed = singletons(len(totals)), inner.copy()
        for region in range(len(totals)):
            cost, other = best[region] >> SALT_BITS, picks[region]
            allowed = cost <= limit
            if allowed and measure == WEAKEST:
                allowed = (cost - inner[region]) * totals[region, 3] <= slack
                allowed &= (cost - inner[other]) * totals[other, 3] <= slack
            if allowed or totals[region, 3] < least:
                join(parent, region, other)
                swallowed[region] = max(inner[region], cost)
        merged, totals = _contract(parent, totals)
        step += 1
        if len(totals) < len(merged):
            owners, inner = merged[owners], np.zeros(len(totals), np.int64)
            for region in range(len(merged)):
                inner[merged[region]] = max(inner[merged[region]], swallowed[region])
            pairs, borders = _merge_borders(pairs, borders, merged, len(totals))
        elif step >= len(rounds):
            break
    return owners


@kernel
def _cheapest(
    pairs: np.ndarray, borders: np.ndarray, totals: np.ndarray, measure: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each region's least key, and the neighbour across that border."""
    means, best = _means(totals), np.full(len(totals), _NO_KEY)
    picks = np.zeros(len(totals), np.uint32)
    for e in range(len(pairs)):
        a, b = np.uint32(pairs[e, 0]), np.uint32(pairs[e, 1])
        if measure == STRENGTH:
            cost = int(borders[e, _STRENGTH] / borders[e, _LENGTH])
        elif measure == WEAKEST:
            cost = borders[e, _WEAKEST]
        elif measure == COLOUR:
            cost = _gap(means, a, b)
        else:
            joint = int(totals[a, 3] * totals[b, 3] / (totals[a, 3] + totals[b, 3])) + 1
            cost = min(int(_gap(means, a, b) * joint / borders[e, _LENGTH]), MAX_COST)
        key = (cost << SALT_BITS) | borders[e, _SALT]
        _offer(best, picks, a, key, b)
        _offer(best, picks, b, key, a)
    return best, picks


@kernel
def _merge_borders(
    pairs: np.ndarray, borders: np.ndarray, merged: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    distinct, rows = distinct_pairs(pairs, merged, count)
    out = np.empty((len(distinct) + 1, 4), np.int64)  # the last row takes the borders that went
    out[:, :_WEAKEST], out[:, _WEAKEST:] = 0, _NO_KEY
    for e in range(len(pairs)):
        row = out[rows[e]]
        row[_LENGTH] += borders[e, _LENGTH]
        row[_STRENGTH] += borders[e, _STRENGTH]
        row[_WEAKEST] = min(row[_WEAKEST], borders[e, _WEAKEST])
        row[_SALT] = min(row[_SALT], borders[e, _SALT])
    return distinct, out[:-1]
