"""A file's tiles, read by windows and all in one range."""

import math
from collections.abc import Iterable

import numpy as np
import torch

from ..images.layers import layers_of_raster
from ..images.picture import Picture, stack_of
from ..io.pyramids import Level
from ..io.raster import Raster
from ..presets import Options
from ..tones.mapping import Stack, as_pairs, finished
from ..tones.ranges import SURVEY_PIXELS, Box, as_real
from ..tones.shared import Tone, tone_of_one
from ..tones.statistics import solid_extremes
from .layout import Tile, size_of


class WindowedPicture:
    """It reads the file once for its range, and notes the tiles that hold nothing.

    Attributes:
        ranges: as a `Picture`'s.
    """

    def __init__(self, level: Level, options: Options, tiles: Iterable[Tile]) -> None:
        self._level, self._options = level, options
        self._filled: set[str] = set()
        self._tone = self._survey(tiles)
        self.ranges = () if self._tone is None else as_pairs(self._tone.curves[:, ::3])

    def __call__(self, tile: Tile) -> Picture | None:
        if self._tone is None or repr(tile) not in self._filled:
            return None
        stack = self._stack(self._level.read(tile.seen))
        as_it_is = (
            stack.layers.values.dtype == torch.uint8
            and self.ranges == ((0, 255),)
            and self._tone.mix is None
        )
        shown = finished(stack.layers.values, stack) if as_it_is else self._tone.show(stack).float()
        mask = None if stack.kept is None or stack.kept.all() else stack.kept[0, 0]
        return Picture(shown[0], mask)

    def _stack(self, raster: Raster) -> Stack:
        return stack_of(layers_of_raster(raster, self._options), [None], self._options)[0]

    def _survey(self, tiles: Iterable[Tile]) -> Tone | None:
        """From the lattice that `auto_scales` would take of the whole picture."""
        tiles = [tile for tile in tiles if not self._level.was_never_written(tile.core)]
        area = sum(math.prod(size_of(tile.core)) for tile in tiles)
        step = max(math.ceil(math.sqrt(area / SURVEY_PIXELS)), 1)
        parts: list[tuple[Box, Stack]] = []
        ends = []
        for tile in tiles:
            stack = self._stack(self._level.read(tile.core))
            if stack.kept is None or stack.kept.any():
                self._filled.add(repr(tile))
                parts.append((tile.core, _on_lattice(stack, tile.core, step)))
                ends.append(_extremes(stack))
        if not parts:
            return None
        extremes = np.column_stack([np.min(ends, 0)[:, 0], np.max(ends, 0)[:, 1]])
        return tone_of_one(_laid_out(parts), extremes, self._options.value_range)


def _extremes(stack: Stack) -> np.ndarray:
    counted = torch.ones((), dtype=torch.bool) if stack.counted is None else stack.counted
    return solid_extremes(as_real(stack.layers.values), counted)[0].numpy()


def _on_lattice(stack: Stack, core: Box, step: int) -> Stack:
    """The pixels whose row and column in the whole picture are multiples of `step`."""
    y, x = (slice(-span.start % step, None, step) for span in core)
    values = stack.layers.values[..., y, x].clone()
    counted = stack.counted
    kept = (
        torch.ones_like(values[:, :1], dtype=torch.bool)
        if counted is None
        else counted[..., y, x].clone()
    )
    return Stack(stack.layers._replace(values=values, alpha=None, kept=None), None, kept, [])


def _laid_out(parts: list[tuple[Box, Stack]]) -> Stack:
    """One picture of the tiles' lattices, without the rows and columns that have no tile."""
    starts, lengths = [], []
    for axis in (0, 1):
        sides = {core[axis].start: stack.layers.values.shape[2 + axis] for core, stack in parts}
        ordered = sorted(sides)
        ends = np.cumsum([sides[each] for each in ordered]).tolist()
        starts.append({each: end - sides[each] for each, end in zip(ordered, ends, strict=True)})
        lengths.append(max(ends[-1], 1))
    first = parts[0][1].layers
    values = np.zeros((*first.values.shape[:2], *lengths), first.values.numpy().dtype)
    kept = np.zeros((1, 1, *lengths), bool)
    for core, stack in parts:
        assert stack.kept is not None
        corner = (starts[axis][core[axis].start] for axis in (0, 1))
        y, x = [
            slice(start, start + side)
            for start, side in zip(corner, stack.kept.shape[2:], strict=True)
        ]
        kept[..., y, x] = stack.kept.numpy()
        values[..., y, x] = np.where(stack.kept.numpy(), stack.layers.values.numpy(), 0)
    whole = slice(0, lengths[0]), slice(0, lengths[1])
    return Stack(
        first._replace(values=torch.from_numpy(values)), None, torch.from_numpy(kept), [whole]
    )
