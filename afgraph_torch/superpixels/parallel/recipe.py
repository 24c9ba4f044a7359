"""The rounds that make each scale, and the fixed-point units that both back ends share."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

VERSION = 1  # part of every cache key: raise it when these superpixels change

UNIT = 16  # integer steps to one unit of Lab

# What a round compares.
STRENGTH = 0  # the mean difference across a border
COLOUR = 1  # the squared distance between mean colours
WARD = 2  # that, times ab / (a + b) for areas a and b, over the border's length
WEAKEST = 3  # the least distance between atoms across a border, under FH's rule

# A key is a cost and then a border's salt: a number that no other border of its picture has.
SALT_BITS = 31
MAX_COST = 2**30

LABEL_BITS = 12  # the least areas leave a scale fewer than 2^12 superpixels

_USUAL_PIXELS = 481 * 321
_ATOM_AREA = 10


class Round(NamedTuple):
    """A region joins its cheapest neighbour if that costs at most `limit`, or if it is small.

    For WEAKEST, `limit` is in 256ths of the mean distance between touching atoms, and a region of
    area a allows `slack / a` above the costliest border that it has swallowed.
    """

    measure: int
    limit: float
    least_area: float = 0
    slack: float = 0


class Recipe(NamedTuple):
    """The least area of an atom, and `(S, R, 4)` rounds. The last is repeated until it is idle."""

    atom_area: int
    rounds: np.ndarray


def _like_mean_shift(radius: float) -> list[Round]:
    """Weak borders go first, which keeps a sky whole."""
    smooth = [Round(STRENGTH, UNIT * 0.12 * radius * share) for share in (0.5, 1, 1, 1)]
    return smooth + [Round(COLOUR, (UNIT * radius * share) ** 2) for share in (0.35, 0.5, 0.7, 1)]


def _ward(limit: float) -> list[Round]:
    return [Round(WARD, UNIT**2 * limit * share) for share in (1/32, 1/16, 1/8, 1/4, 1/2, 1, 1, 1)]  # fmt: skip


def _like_felzenszwalb(scale: float) -> list[Round]:
    """A ceiling that rises from round to round stands in for FH's sorted order."""
    ceilings = (0.15, 0.25, 0.35, 0.5, 0.7, 0.95, 1.3, 1.8)
    return [Round(WEAKEST, 256 * ceiling, slack=UNIT * scale) for ceiling in ceilings]


def _scales(grain: float) -> list[list[Round]]:
    side = math.sqrt(grain)
    scales = [
        _like_mean_shift(5),
        _like_mean_shift(8),
        _ward(300 * side),
        _like_felzenszwalb(120 * side),
        _like_felzenszwalb(300 * side),
    ]
    absorbing = [Round(COLOUR, 0, area * grain) for area in (50, 50, 100)]
    return [rounds + absorbing for rounds in scales]


@lru_cache(maxsize=256)
def recipe_for(pixels: int) -> Recipe:
    """Above the usual size the graphs keep their size. Below it they shrink with the side."""
    grain = max(pixels / _USUAL_PIXELS, math.sqrt(pixels / _USUAL_PIXELS))
    rounds = np.ceil(np.array(_scales(grain))).clip(max=MAX_COST).astype(np.int64)
    return Recipe(math.ceil(_ATOM_AREA * grain), rounds)


def signature_shifts() -> np.ndarray:
    """Where each scale's label lies in a signature: one int64 that holds them all."""
    return LABEL_BITS * np.arange(len(recipe_for(_USUAL_PIXELS).rounds))
