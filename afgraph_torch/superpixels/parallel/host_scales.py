"""The CPU's rounds from fragments to the superpixels of one scale."""

import numpy as np

from ...kernels.jit import kernel
from ...kernels.keys import (
    MAX_COST,
    NO_KEY,
    SALT_BITS,
    STRENGTH,
    WARD,
    WEAKEST,
    colour_gap,
    contract,
    means_of,
    neighbour_across,
    scrambled,
)
from ...kernels.regions import (
    crossings,
    join,
    number_joined,
    renumber_by_appearance,
    singletons,
    tally,
)

_ONE, _OTHER, _LENGTH, _STRENGTH, _WEAKEST, _SALT = range(6)  # the columns of a table of borders


@kernel
def fragment_borders(fragments: np.ndarray, totals: np.ndarray, soft: np.ndarray) -> np.ndarray:
    """The `(E, 6)` borders between fragments, with strengths from `soft` colours."""
    pixels, colours, flat = crossings(fragments), soft.reshape(3, -1), fragments.ravel()
    most = min(len(pixels), 3 * len(totals))  # the graph is planar
    borders, rows, count = np.empty((most + 1, 6), np.int64), _free_rows(most), 0
    for e in range(len(pixels)):
        one, other, gap = np.uint32(pixels[e, 0]), np.uint32(pixels[e, 1]), 0
        for c in range(3):
            gap += (colours[c, one] - colours[c, other]) ** 2
        row = _row_of(borders, rows, count, flat[one], flat[other])
        count += row == count
        borders[row, _LENGTH] += 1
        borders[row, _STRENGTH] += int(np.sqrt(gap))
        salt = scrambled(2 * np.int64(one) + (other - one == fragments.shape[1]))
        borders[row, _SALT] = min(borders[row, _SALT], salt)
    means = means_of(totals)
    for e in range(count):
        gap = colour_gap(means, np.uint32(borders[e, _ONE]), np.uint32(borders[e, _OTHER]))
        borders[e, _WEAKEST] = int(np.sqrt(gap))
    return borders[:count]


@kernel
def grow_scale(
    fragments: np.ndarray, borders: np.ndarray, totals: np.ndarray, rounds: np.ndarray
) -> np.ndarray:
    """Each fragment's superpixel, after `(R, 4)` rounds."""
    contrast = borders[:, _WEAKEST].sum() // max(len(borders), 1)
    owners, inner = np.arange(len(totals), dtype=np.int32), np.zeros(len(totals), np.int64)
    step, measured = 0, -1  # the measure that `best` holds, while no region has changed
    best = inner
    while len(borders):
        measure, limit, least, slack = rounds[min(step, len(rounds) - 1)]
        limit = (limit * contrast) >> 8 if measure == WEAKEST else limit
        if measure != measured:
            best, measured = _least_keys(borders, totals, measure), measure
        picks, new_inner, any_joins = singletons(len(totals)), inner.copy(), False
        for region in range(len(totals)):
            cost, is_small = best[region] >> SALT_BITS, totals[region, 3] < least
            if best[region] == NO_KEY or not (cost <= limit or is_small):
                continue
            other = neighbour_across(best[region], region, fragments, owners)
            if measure == WEAKEST and not is_small:
                own_excess = (cost - inner[region]) * totals[region, 3]
                if max(own_excess, (cost - inner[other]) * totals[other, 3]) > slack:
                    continue
            picks[region], new_inner[region], any_joins = other, max(inner[region], cost), True
        step += 1
        if not any_joins and step >= len(rounds):
            break
        if not any_joins:
            continue
        (merged, totals), measured = contract(picks, totals), -1
        inner = np.zeros(len(totals), np.int64)
        for region in range(len(merged)):
            group = np.uint32(merged[region])
            inner[group] = max(inner[group], new_inner[region])
        for fragment in range(len(owners)):
            owners[fragment] = merged[np.uint32(owners[fragment])]
        borders = _merge_borders(borders, merged, len(totals))
    renumber_by_appearance(owners, singletons(len(totals)), len(totals))
    return owners


@kernel
def join_alike(borders: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each fragment's piece of touching fragments of one kind; and a fragment of each piece."""
    parent = singletons(len(kinds))
    for e in range(len(borders)):
        if kinds[borders[e, _ONE]] == kinds[borders[e, _OTHER]]:
            join(parent, borders[e, _ONE], borders[e, _OTHER])
    pieces, count = number_joined(parent)
    fragments = np.empty(count, np.int64)
    for fragment in range(len(pieces)):
        fragments[pieces[fragment]] = fragment
    return pieces, fragments


@kernel
def _least_keys(borders: np.ndarray, totals: np.ndarray, measure: int) -> np.ndarray:
    """Each region's least key. In one long loop, the compiler would turn `min` into branches."""
    best = np.full(len(totals), NO_KEY)
    means = means_of(totals[: 0 if measure in (STRENGTH, WEAKEST) else len(totals)])
    costs = np.empty(len(borders), np.int64)
    if measure == STRENGTH:
        for e in range(len(borders)):
            costs[e] = borders[e, _STRENGTH] / borders[e, _LENGTH]
    elif measure == WEAKEST:
        for e in range(len(borders)):
            costs[e] = borders[e, _WEAKEST]
    else:
        for e in range(len(borders)):
            costs[e] = colour_gap(means, np.uint32(borders[e, _ONE]), np.uint32(borders[e, _OTHER]))
    if measure == WARD:
        for e in range(len(borders)):
            one, other = (
                totals[np.uint32(borders[e, _ONE]), 3],
                totals[np.uint32(borders[e, _OTHER]), 3],
            )
            joint = int(one * other / (one + other)) + 1
            costs[e] = min(int(costs[e] * joint / borders[e, _LENGTH]), MAX_COST)
    for e in range(len(borders)):
        a, b = np.uint32(borders[e, _ONE]), np.uint32(borders[e, _OTHER])
        key = (costs[e] << SALT_BITS) | borders[e, _SALT]
        best[a], best[b] = min(best[a], key), min(best[b], key)
    return best


@kernel
def _merge_borders(borders: np.ndarray, merged: np.ndarray, n_regions: int) -> np.ndarray:
    """Join the borders that now part the same two regions.

    Only the borders of regions that have grown can meet, so the others are merely copied.
    """
    parts, out = tally(merged, n_regions), np.empty((len(borders) + 1, 6), np.int64)
    waiting, n_waiting, count = np.empty(len(borders) + 1, np.uint32), np.uint64(0), np.uint64(0)
    for e in range(len(borders)):
        a, b = merged[np.uint32(borders[e, _ONE])], merged[np.uint32(borders[e, _OTHER])]
        untouched = parts[np.uint32(a)] + parts[np.uint32(b)] == 2
        out[count, _ONE], out[count, _OTHER], waiting[n_waiting] = a, b, e
        for column in range(_LENGTH, 6):
            out[count, column] = borders[e, column]
        count += np.uint64(untouched)
        n_waiting += np.uint64((a != b) & ~untouched)
    waiting = waiting[:n_waiting]
    rest, rows, n_rest = out[count:], _free_rows(min(len(waiting), 3 * n_regions)), 0
    for old in waiting:
        a, b = merged[np.uint32(borders[old, _ONE])], merged[np.uint32(borders[old, _OTHER])]
        row = _row_of(rest, rows, n_rest, a, b)
        n_rest += row == n_rest
        rest[row, _LENGTH] += borders[old, _LENGTH]
        rest[row, _STRENGTH] += borders[old, _STRENGTH]
        rest[row, _WEAKEST] = min(rest[row, _WEAKEST], borders[old, _WEAKEST])
        rest[row, _SALT] = min(rest[row, _SALT], borders[old, _SALT])
    return out[: np.int64(count) + n_rest]


@kernel
def _free_rows(capacity: int) -> np.ndarray:
    """A hash table of the rows of that many borders, which stays mostly free."""
    slots = 16
    while slots < 4 * capacity:
        slots *= 2
    return np.full(slots, -1, np.int32)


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
