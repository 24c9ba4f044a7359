"""Where the tiles of an image lie."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..intensity.ranges import Box

# Both are multiples of the backbone's stride, so a tile's maps line up with the whole image's.
CORE, MARGIN = 896, 64


class Tile(NamedTuple):
    """A tile's core, and all that the network sees of it; in rows and columns of the image."""

    core: Box
    seen: Box

    @property
    def inner(self) -> Box:
        """The core, within what is seen."""
        return shifted(self.core, self.seen)


def is_worth_tiling(size: tuple[int, int]) -> bool:
    """Up to about two tiles, the margins would cost more than they save."""
    return math.prod(size) > 2 * (CORE + 2 * MARGIN) ** 2


def tiles_of(size: tuple[int, int]) -> list[Tile]:
    """Row by row."""
    rows, columns = (
        [
            (slice(n, min(n + CORE, side)), slice(max(n - MARGIN, 0), min(n + CORE + MARGIN, side)))
            for n in range(0, side, CORE)
        ]
        for side in size
    )
    return [Tile((y[0], x[0]), (y[1], x[1])) for y in rows for x in columns]


def shifted(box: Box, frame: Box) -> Box:
    """`box`, counted from the corner of `frame`."""
    y, x = (
        slice(own.start - other.start, own.stop - other.start)
        for own, other in zip(box, frame, strict=True)
    )
    return y, x


def scaled(box: Box, size: Sequence[int], new_size: Sequence[int]) -> Box:
    """Find the place of a box after its image is resized."""
    y, x = (
        slice(span.start * new // old, span.stop * new // old)
        for span, old, new in zip(box, size, new_size, strict=True)
    )
    return y, x


def whole(size: tuple[int, int]) -> Box:
    return slice(0, size[0]), slice(0, size[1])


def overlap(one: Box, other: Box) -> Box:
    y, x = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )
    return y, x


def size_of(box: Box) -> tuple[int, int]:
    return box[0].stop - box[0].start, box[1].stop - box[1].start
