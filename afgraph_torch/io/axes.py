"""Which of a file's planes are times, slices, channels and stage positions.

The letters are T for time, Z for depth, C for channels, P for stage positions, and Y and X. "I"
counts plain pages, of which nothing is known.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Axes = list[tuple[str, int]]
"""Letters and lengths, from the slowest axis to the fastest."""

_CHANNELS = "CSEH"  # tifffile's letters for channels, samples, wavelengths and lifetimes
_UNNAMED = "IQ"
_FEW_CHANNELS = 16


def parse_axes(text: str) -> list[tuple[str, int | None]]:
    """Check axes such as `TZCYX` or `T10Z5YX`. A length is None where it is not given."""
    parts = re.findall(r"([TZCPYX])([1-9]\d*)?", text := text.upper().replace("S", "C"))
    letters = [letter for letter, _ in parts]
    is_whole = "".join(map("".join, parts)) == text and len(set(letters)) == len(letters)
    if not (is_whole and "YX" in "".join(letters)):
        raise ValueError(
            f"axes must name each axis once, in the file's order, as TZCYX does; got {text!r}. "
            "The letters are T, Z, C, P for stage positions, and YX"
        )
    return [(letter, int(length) if length else None) for letter, length in parts]


def relabelled(across: Axes, within: Axes, text: str) -> Axes:
    """Give a file's axes the user's letters.

    Args:
        across: the axes that run across its pages, and `within` those of one page.
    """
    given = parse_axes(text)
    if within[-1][0] == "S" and given[-1][0] == "X":  # interleaved colours need not be named
        given.append(("S", None))
    lengths = [length for _, length in (*across, *within)]
    if not across and len(given) > len(lengths):  # a single image among stacks
        return within
    if len(given) == len(lengths):
        pairs = list(zip(given, lengths, strict=True))
        if all(stated in (None, length) for (_, stated), length in pairs):
            return [(letter, length) for (letter, _), length in pairs]
    count, outer = math.prod(length for _, length in across), given[: -len(within)]
    known = math.prod(length or 1 for _, length in outer)
    n_open = sum(length is None for _, length in outer)
    is_page = [letter in "YX" for letter, _ in given[-len(within) :]] == [
        letter in "YX" for letter, _ in within
    ]
    if is_page and n_open <= 1 and count % known == 0 and (n_open or count == known):
        return [(letter, length or count // known) for letter, length in outer] + within
    raise ValueError(
        f"its shape is {' x '.join(map(str, lengths))}, which --axes {text} does not fit; "
        "give a letter for each axis, or split its pages by lengths, as in T10Z5YX"
    )


def with_channels_last(across: Axes, within: Axes) -> Axes | None:
    """Recognise an `(H, W, C)` array that was saved as H pages of W x C. None for any other."""
    if not across or across[-1][0] not in _UNNAMED or len(within) != 2:
        return None
    height, width, count = across[-1][1], within[0][1], within[1][1]
    if count > _FEW_CHANNELS or min(height, width) < 4 * count:
        return None
    return [*across[:-1], ("Y", height), ("X", width), ("C", count)]


class FrameGrid(NamedTuple):
    """The frames of one stage position.

    Attributes:
        axes: the length of each axis of the frames, in their order: "T", "Z" or "I".
        planes: `(frames, channels)` places among the file's planes.
        is_guessed: whether the file left open which of two axes is time.
    """

    axes: dict[str, int]
    planes: np.ndarray
    is_guessed: bool = False


def frame_grids(axes: Axes, present: Sequence[int] | None = None) -> list[FrameGrid]:
    """Sort the planes of a file into a grid for each stage position.

    Args:
        axes: those that run across the planes.
        present: the places of the planes that the file holds, if it may lack some.
    """
    kinds = [2 if x in _CHANNELS else int(x in f"TZ{_UNNAMED}") for x, _ in axes]
    order = sorted(range(len(axes)), key=kinds.__getitem__)
    planes = np.arange(math.prod(n for _, n in axes)).reshape([n for _, n in axes])
    own = [axis for axis, kind in zip(axes, kinds, strict=True) if kind == 1]
    channels = math.prod(n for (_, n), kind in zip(axes, kinds, strict=True) if kind == 2)
    planes = planes.transpose(order).reshape(-1, *(n for _, n in own), channels)
    held = np.ones(planes.shape, bool) if present is None else np.isin(planes, present)
    letters = [letter for letter, _ in own]
    return [_grid(letters, x, y.any(-1)) for x, y in zip(planes, held, strict=True) if y.any()]


def _grid(letters: list[str], planes: np.ndarray, held: np.ndarray) -> FrameGrid:
    """An acquisition that was stopped within a volume loses that last, partial volume."""
    places = [np.unique(each) for each in np.nonzero(held)] if letters else []
    if len(places) > 1 and len(places[0]) > 1 and not held[np.ix_(*places)].all():
        places[0] = places[0][:-1]
    if places and not held[np.ix_(*places)].all():
        return FrameGrid({"I": int(held.sum())}, planes[held])
    frames = planes[np.ix_(*places)].reshape(-1, planes.shape[-1])
    named = [(x, len(own)) for x, own in zip(letters, places, strict=True) if len(own) > 1]
    if len(named) != 2:  # more than two are refused when the stack is opened
        unnamed = iter("IJKLMN")
        return FrameGrid({x if x in "TZ" else next(unnamed): n for x, n in named}, frames)
    free = iter([letter for letter in "TZ" if letter not in dict(named)])
    axes = {letter if letter in "TZ" else next(free): length for letter, length in named}
    return FrameGrid(axes, frames, list(axes) != [letter for letter, _ in named])
