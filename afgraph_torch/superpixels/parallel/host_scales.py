"""The CPU's rounds from atoms to the superpixels of one scale."""

import numpy as np

from ...kernels.jit import kernel
from ...kernels.keys import (
    COLOUR,
    MAX_COST,
    NO_KEY,
    SALT_BITS,
    STRENGTH,
    WEAKEST,
    colour_gap,
    contract,
    means_of,
    offer,
    scrambled,
)
from ...kernels.regions import crossings, join, singletons

_ONE, _OTHER, _LENGTH, _STRENGTH, _WEAKEST, _SALT = range(6)  # the columns of a table of borders


@kernel
def atom_borders(atoms: np.ndarray, totals: np.ndarray, soft: np.ndarray) -> np.ndarray:
    """The `(E, 6)` borders between atoms, with strengths from `soft` colours."""
    pixels, colours, flat = crossings(atoms), soft.reshape(3, -1), atoms.ravel()
    borders, rows = _empty_table(min(len(pixels), 3 * len(totals)))  # the graph is planar
    count = 0
    for e in range(len(pixels)):
        one, other, gap = np.uint32(pixels[e, 0]), np.uint32(pixels[e, 1]), 0
        for c in range(3):
            gap += (colours[c, one] - colours[c, other]) ** 2
        row = _row_of(borders, rows, count, flat[one], flat[other])
        count += row == count
        borders[row, _LENGTH] += 1
        borders[row, _STRENGTH] += int(np.sqrt(gap))
        salt = scrambled(2 * np.int64(one) + (other - one == atoms.shape[1]))
        borders[row, _SALT] = min(borders[row, _SALT], salt)
    means = means_of(totals)
    for e in range(count):
        gap = colour_gap(means, np.uint32(borders[e, _ONE]), np.uint32(borders[e, _OTHER]))
        borders[e, _WEAKEST] = int(np.sqrt(gap))
    return borders[:count]


@kernel
def grow_scale(borders: np.ndarray, totals: np.ndarray, rounds: np.ndarray) -> np.ndarray:
    """Each atom's superpixel, after `(R, 4)` rounds."""
    contrast = borders[:, _WEAKEST].sum() // max(len(borders), 1)
    owners, inner = np.arange(len(totals), dtype=np.int32), np.zeros(len(totals), np.int64)
    step = 0
    while len(borders):
        measure, limit, least, slack = rounds[min(step, len(rounds) - 1)]
        limit = (limit * contrast) >> 8 if measure == WEAKEST else limit
        best, picks = _cheapest(borders, totals, measure)
        parent, swallowed = singletons(len(totals)), inner.copy()
        for region in range(len(totals)):
            cost, other = best[region] >> SALT_BITS, picks[region]
            allowed = cost <= limit
            if measure == WEAKEST:
                allowed &= (cost - inner[region]) * totals[region, 3] <= slack
                allowed &= (cost - inner[other]) * totals[other, 3] <= slack
            if allowed | (totals[region, 3] < least):
                join(parent, region, other)
                swallowed[region] = max(inner[region], cost)
        merged, totals = contract(parent, totals)
        step += 1
        if len(totals) == len(merged) and step >= len(rounds):
            break
        inner = np.zeros(len(totals), np.int64)
        for region in range(len(merged)):
            group = np.uint32(merged[region])
            inner[group] = max(inner[group], swallowed[region])
        for atom in range(len(owners)):
            owners[atom] = merged[np.uint32(owners[atom])]
        borders = _merge_borders(borders, merged, len(totals))
    return owners


@kernel
def _cheapest(
    borders: np.ndarray, totals: np.ndarray, measure: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each region's least key, and the neighbour across that border."""
    means = means_of(totals[: 0 if measure in (STRENGTH, WEAKEST) else len(totals)])
    best, picks = np.full(len(totals), NO_KEY), singletons(len(totals))
    for e in range(len(borders)):
        a, b = np.uint32(borders[e, _ONE]), np.uint32(borders[e, _OTHER])
        if measure == STRENGTH:
            cost = int(borders[e, _STRENGTH] / borders[e, _LENGTH])
        elif measure == WEAKEST:
            cost = borders[e, _WEAKEST]
        elif measure == COLOUR:
            cost = colour_gap(means, a, b)
        else:
            joint = int(totals[a, 3] * totals[b, 3] / (totals[a, 3] + totals[b, 3])) + 1
            cost = min(int(colour_gap(means, a, b) * joint / borders[e, _LENGTH]), MAX_COST)
        key = (cost << SALT_BITS) | borders[e, _SALT]
        offer(best, picks, a, key, b)
        offer(best, picks, b, key, a)
    return best, picks


@kernel
def _merge_borders(borders: np.ndarray, merged: np.ndarray, n_regions: int) -> np.ndarray:
    out, rows = _empty_table(min(len(borders), 3 * n_regions))
    count = 0
    for e in range(len(borders)):
        a, b = merged[np.uint32(borders[e, _ONE])], merged[np.uint32(borders[e, _OTHER])]
        if a != b:
            row = _row_of(out, rows, count, a, b)
            count += row == count
            out[row, _LENGTH] += borders[e, _LENGTH]
            out[row, _STRENGTH] += borders[e, _STRENGTH]
            out[row, _WEAKEST] = min(out[row, _WEAKEST], borders[e, _WEAKEST])
            out[row, _SALT] = min(out[row, _SALT], borders[e, _SALT])
    return out[:count]


@kernel
def _empty_table(capacity: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for that many borders, and a hash table of their rows that stays mostly free."""
    slots = 16
    while slots < 4 * capacity:
        slots *= 2
    return np.empty((capacity + 1, 6), np.int64), np.full(slots, -1, np.int32)


@kernel
def _row_of(borders: np.ndarray, rows: np.ndarray, count: int, a: int, b: int) -> np.uint32:
    """The row of the border between two regions: `count`, if it is a new one."""
    low, high, new = min(a, b), max(a, b), np.uint32(count)
    borders[new, _ONE], borders[new, _OTHER] = low, high
    borders[new, _LENGTH] = borders[new, _STRENGTH] = 0
    borders[new, _WEAKEST] = borders[new, _SALT] = NO_KEY
    slot = (low * 1_597_334_677 + high * 1_812_433_253) >> 12
    while True:
        place = np.uint32(slot & (len(rows) - 1))
        row = min(np.uint32(rows[place]), new)  # a free slot holds the largest number
        if (borders[row, _ONE] == low) & (borders[row, _OTHER] == high):
            rows[place] = row
            return row
        slot += 1
