"""What the rounds of parallel merging share: costs, their keys, and regions' integer totals.

A key is a cost and then a salt, which breaks ties: a number unique to each border of an image.
"""

from typing import Any

import numpy as np

from .jit import kernel
from .regions import number_picks

# What a round's cost measures.
STRENGTH = 0  # the mean difference across a border
COLOUR = 1  # the squared distance between mean colours
WARD = 2  # that, times ab / (a + b) for areas a and b, over the border's length
WEAKEST = 3  # the least distance between fragments across a border

SALT_BITS = 31
MAX_COST = 2**30
NO_KEY = np.iinfo(np.int64).max

_SALTS = 2**SALT_BITS - 1
_FIRST, _SECOND = 1_597_334_677, 1_812_433_253
_UNDO_FIRST, _UNDO_SECOND = (pow(factor, -1, 2**SALT_BITS) for factor in (_FIRST, _SECOND))


def scramble(number: Any) -> Any:
    """A one-to-one hash of int64 numbers or tensors. It keeps chains short on flat images."""
    number = (number * _FIRST + 1) & _SALTS
    return ((number ^ (number >> 15)) * _SECOND) & _SALTS


scrambled = kernel(scramble)


@kernel
def unscrambled(key: int) -> int:
    """The number that a key's salt was made from."""
    mixed = ((key & _SALTS) * _UNDO_SECOND) & _SALTS
    return (((mixed ^ (mixed >> 15) ^ (mixed >> 30)) - 1) * _UNDO_FIRST) & _SALTS


@kernel
def neighbour_across(key: int, region: int, labels: np.ndarray, owners: np.ndarray) -> np.uint32:
    """The region's neighbour at one of its keys, whose salt tells where that border lies.

    `owners` gives the region of each label of the `(H, W)` map.
    """
    place, width = unscrambled(key), labels.shape[1]
    one = np.uint32(place >> 1)
    other = np.uint32(one + 1 + (place & 1) * (width - 1))
    sides = owners[np.uint32(labels.flat[one])] ^ owners[np.uint32(labels.flat[other])]
    return np.uint32(region ^ sides)


@kernel
def means_of(totals: np.ndarray) -> np.ndarray:
    """Rounded towards zero. The sums are far below 2^53, so float64 divides them exactly."""
    means = np.empty((len(totals), 4), np.int16)
    for region in range(len(totals)):
        for c in range(3):
            means[region, c] = totals[region, c] / totals[region, 3]
    return means


@kernel
def colour_gap(means: np.ndarray, a: np.uint32, b: np.uint32) -> int:
    gap = 0
    for c in range(3):
        gap += (means[a, c] - means[b, c]) ** 2
    return gap


@kernel
def contract(picks: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each region's new number, and the new regions' totals."""
    merged, count = number_picks(picks)
    sums = np.zeros((count, 4), np.int64)
    for region in range(len(totals)):
        for c in range(4):
            sums[np.uint32(merged[region]), c] += totals[region, c]
    return merged, sums
