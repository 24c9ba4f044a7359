"""Where the tiles of an image lie."""

import math
from typing import NamedTuple

from ...intensity.ranges import Box
from ..stages import Pipeline

# Both are multiples of the backbone's stride, so a tile's maps line up with the whole image's.
CORE, MARGIN = 896, 64


class Tile(NamedTuple):
    """Its core, and all that the network sees of it; in rows and columns of the image."""

    core: Box
    seen: Box

    @property
    def inner(self) -> Box:
        """The core, within what is seen."""
        return shifted(self.core, self.seen)


def uses_tiles(pipeline: Pipeline, size: tuple[int, int]) -> bool:
    """Whether an image of that size is worked in tiles, at its own resolution.

    Up to about two tiles, the margins would cost more than they save.
    """
    is_reduced = math.prod(size) > (pipeline.options.working_pixels or math.inf)
    is_large = math.prod(size) > 2 * (CORE + 2 * MARGIN) ** 2
    return pipeline.works_in_tiles and is_large and not is_reduced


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


def overlap(one: Box, other: Box) -> Box:
    y, x = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )
    return y, x


def size_of(box: Box) -> tuple[int, int]:
    return box[0].stop - box[0].start, box[1].stop - box[1].start
