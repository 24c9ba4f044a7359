"""The rounds that make each scale, and the fixed-point units that both back ends share."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...compat.hook import old_names
from ...kernels.keys import COLOUR, MAX_COST, STRENGTH, WARD, WEAKEST

VERSION = 1  # part of every cache key: raise it when these superpixels change

UNIT = 16  # integer steps to one unit of Lab

_USUAL_PIXELS = 481 * 321
_FRAGMENT_AREA, _FINE_FRAGMENT_AREA = 24, 10


class Round(NamedTuple):
    """A region joins its cheapest neighbour if that costs at most `limit`, or if it is small.

    For WEAKEST, `limit` is in 256ths of the mean distance between touching fragments. As in
    Felzenszwalb-Huttenlocher, a region of area a allows `slack / a` above its internal difference.
    """

    measure: int
    limit: float
    least_area: float = 0
    slack: float = 0


class SuperpixelRecipe(NamedTuple):
    """A fragment's minimum area, and `(S, R, 4)` rounds. The last repeats until nothing merges."""

    fragment_area: int
    rounds: np.ndarray


def _like_mean_shift(radius: float) -> list[Round]:
    """Weak borders go first, which keeps a sky whole."""
    smooth = [Round(STRENGTH, UNIT * 0.12 * radius * share) for share in (0.7, 1, 1)]
    return smooth + [Round(COLOUR, (UNIT * radius * share) ** 2) for share in (0.5, 0.75, 1)]


def _ward(limit: float) -> list[Round]:
    return [Round(WARD, UNIT**2 * limit / divisor) for divisor in (16, 8, 4, 2, 1, 1)]


def _like_felzenszwalb(scale: float) -> list[Round]:
    """A ceiling that rises from round to round stands in for FH's sorted order."""
    ceilings = (0.25, 0.4, 0.6, 0.9, 1.3, 1.8)
    return [Round(WEAKEST, 256 * ceiling, slack=UNIT * scale) for ceiling in ceilings]


def _scales(grain: float) -> list[list[Round]]:
    """Mixed families beat any one, since they draw different borders."""
    side = math.sqrt(grain)
    return [
        _finished(_like_mean_shift(5), 150 * grain),
        _finished(_like_mean_shift(8), 200 * grain),
        _finished(_ward(300 * side), 200 * grain),
        _finished(_like_felzenszwalb(120 * side), 250 * grain),
        _finished(_like_felzenszwalb(300 * side), 150 * grain),
    ]


def _fine_scales(grain: float) -> list[list[Round]]:
    """A boundary model can only pick among the borders that it is given, so it wants more."""
    side = math.sqrt(grain)
    return [
        _finished(_like_mean_shift(5), 37.5 * grain),
        _finished(_ward(150 * side), 50 * grain),
        _finished(_like_felzenszwalb(60 * side), 62.5 * grain),
    ]


def _finished(rounds: list[Round], least_area: float) -> list[Round]:
    return [*rounds, Round(COLOUR, 0, least_area / 2), Round(COLOUR, 0, least_area)]


@lru_cache(maxsize=256)
def recipe_for(pixels: int, fine: bool) -> SuperpixelRecipe:
    """Above the usual size the graphs keep their size. Below it they shrink, but slowly."""
    grain = max(pixels / _USUAL_PIXELS, (pixels / _USUAL_PIXELS) ** 0.38)
    grain = min(grain, pixels / 4000)  # an image of a few pixels still has several parts
    scales, fragment_area = (
        (_fine_scales, _FINE_FRAGMENT_AREA) if fine else (_scales, _FRAGMENT_AREA)
    )
    rounds = np.ceil(np.array(scales(grain))).clip(max=MAX_COST).astype(np.int64)
    return SuperpixelRecipe(math.ceil(fragment_area * grain), rounds)


def signature_shifts(n_scales: int) -> np.ndarray:
    """Give the place of each scale's label in a signature, one int64 that holds them all."""
    return label_bits(n_scales) * np.arange(n_scales)


def label_bits(n_scales: int) -> int:
    """The minimum areas leave each scale few enough superpixels for these."""
    return 62 // n_scales


__getattr__ = old_names(__name__)
