"""Where an image's tiles come from: from memory, or from a file that is read by windows."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol

import numpy as np
import torch

from ...engine.threads import stop_if_cancelled
from ...images.band_stack import bands_of_raster
from ...images.checked import CheckedImage, on_host, shared_map, stack_of
from ...images.tiles import Tile, size_of, tiles_of
from ...intensity.mapping import MaskedStack, as_pairs, finished
from ...intensity.ranges import SURVEY_PIXELS, Box, as_real
from ...intensity.shared import IntensityMap, scaling_of_one_image
from ...intensity.statistics import solid_extremes
from ...io.pyramids import Level, open_level
from ...io.raster import Raster
from ...presets import Options


class TileSource(Protocol):
    """An image that gives its tiles.

    Attributes:
        is_in_memory: whether its map of cells may be held whole too.
        scratch_folder: for the tiles' maps, if not the system's temporary folder.
    """

    size: tuple[int, int]
    is_in_memory: bool
    scratch_folder: Path | None

    def read(self, tiles: Iterable[Tile]) -> Iterator[tuple[Tile, CheckedImage]]:
        """Each tile with its margins, on the host; but not those that are known to be empty."""


class InMemory:
    """The `TileSource` of an image on any device."""

    is_in_memory = True
    scratch_folder: Path | None = None

    def __init__(self, image: CheckedImage) -> None:
        self._image, self.size = image, image.size

    def read(self, tiles: Iterable[Tile]) -> Iterator[tuple[Tile, CheckedImage]]:
        (image,) = on_host([self._image])
        for tile in tiles:
            mask = None if image.mask is None else image.mask[tile.seen]
            values = image.values[:, *tile.seen].contiguous()
            bands = None if image.bands is None else image.bands[:, *tile.seen]
            mask = None if mask is None or mask.all() else mask
            yield tile, CheckedImage(values, mask, bands=bands)


class WindowedImage:
    """The `TileSource` of a TIFF. It first reads the file once, to find one range for all tiles.

    Args:
        level: the open level of the file at `path`. It is not kept, as it belongs to its thread.
        tiles: all of the level's.

    Attributes:
        ranges: as a `CheckedImage`'s.
    """

    is_in_memory = False

    def __init__(
        self, path: str, level: Level, options: Options, tiles: Iterable[Tile], scratch: Path | None
    ) -> None:
        self._path, self._number, self._options = path, level.number, options
        self.size, self.origin = level.size, level.origin
        self.scratch_folder = scratch
        self._with_data: set[str] = set()
        self._scaling = self._find_scaling(level, tiles)
        self.ranges = () if self._scaling is None else as_pairs(self._scaling.curves[:, ::3])

    @property
    def is_empty(self) -> bool:
        return self._scaling is None

    def without_pixels(self) -> CheckedImage:
        """Make an image of the same size, range and origin, whose values take no memory."""
        nothing = torch.zeros((), dtype=torch.uint8).expand(1, *self.size)
        return CheckedImage(nothing, ranges=self.ranges, origin=self.origin)

    def read(self, tiles: Iterable[Tile]) -> Iterator[tuple[Tile, CheckedImage]]:
        with open_level(self._path, self._number, self._options.highest_band) as level:
            assert level is not None
            for tile in (each for each in tiles if repr(each) in self._with_data):
                yield tile, self._scaled(self._stack(level.read(tile.seen)))

    def window(self, box: Box) -> CheckedImage:
        """Any rows and columns, in the range of the whole."""
        with open_level(self._path, self._number, self._options.highest_band) as level:
            assert level is not None
            return self._scaled(self._stack(level.read(box)))

    def _scaled(self, stack: MaskedStack) -> CheckedImage:
        assert self._scaling is not None
        as_it_is = (
            stack.band_stack.values.dtype == torch.uint8
            and self.ranges == ((0, 255),)
            and self._scaling.mix is None
        )
        shown = (
            finished(stack.band_stack.values, stack)
            if as_it_is
            else self._scaling.show(stack).float()
        )
        mask = None if stack.kept is None or stack.kept.all() else stack.kept[0, 0]
        has_bands = self._options.shared_scaling and self._scaling.mix is not None
        bands = self._scaling.bands(stack)[0].float() if has_bands else None
        return CheckedImage(shown[0], mask, bands=bands)

    def _stack(self, raster: Raster) -> MaskedStack:
        return stack_of(bands_of_raster(raster, self._options), [None], self._options)[0]

    def _find_scaling(self, level: Level, tiles: Iterable[Tile]) -> IntensityMap | None:
        """Find the scaling from the pixels that `auto_scales` would sample.

        None if the image is empty.
        """
        written = (x.core for x in tiles_of(self.size) if not level.was_never_written(x.core))
        area = sum(math.prod(size_of(core)) for core in written)
        step = max(math.ceil(math.sqrt(area / SURVEY_PIXELS)), 1)
        parts: list[tuple[Box, MaskedStack]] = []
        ends = []
        for tile in (each for each in tiles if not level.was_never_written(each.core)):
            stop_if_cancelled()
            stack = self._stack(level.read(tile.core))
            if stack.kept is None or stack.kept.any():
                self._with_data.add(repr(tile))
                parts.append((tile.core, _on_lattice(stack, tile.core, step)))
                ends.append(_extremes(stack))
        if not parts:
            return None
        if (shared := shared_map(parts[0][1], self._options)) is not None:
            return shared
        extremes = np.column_stack([np.min(ends, 0)[:, 0], np.max(ends, 0)[:, 1]])
        return scaling_of_one_image(_laid_out(parts), extremes, self._options.value_range)


def _extremes(stack: MaskedStack) -> np.ndarray:
    counted = torch.ones((), dtype=torch.bool) if stack.counted is None else stack.counted
    return solid_extremes(as_real(stack.band_stack.values), counted)[0].numpy()


def _on_lattice(stack: MaskedStack, core: Box, step: int) -> MaskedStack:
    """The pixels whose row and column in the whole image are multiples of `step`."""
    y, x = (slice(-span.start % step, None, step) for span in core)
    values = stack.band_stack.values[..., y, x].clone()
    counted = stack.counted
    kept = (
        torch.ones_like(values[:, :1], dtype=torch.bool)
        if counted is None
        else counted[..., y, x].clone()
    )
    return MaskedStack(
        stack.band_stack._replace(values=values, alpha=None, kept=None), None, kept, []
    )


def _laid_out(parts: list[tuple[Box, MaskedStack]]) -> MaskedStack:
    """One image of the tiles' lattices, without the rows and columns that have no tile."""
    starts, lengths = [], []
    for axis in (0, 1):
        sides = {core[axis].start: stack.band_stack.values.shape[2 + axis] for core, stack in parts}
        ordered = sorted(sides)
        ends = np.cumsum([sides[each] for each in ordered]).tolist()
        starts.append({each: end - sides[each] for each, end in zip(ordered, ends, strict=True)})
        lengths.append(max(ends[-1], 1))
    first = parts[0][1].band_stack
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
        values[..., y, x] = np.where(stack.kept.numpy(), stack.band_stack.values.numpy(), 0)
    whole = slice(0, lengths[0]), slice(0, lengths[1])
    return MaskedStack(
        first._replace(values=torch.from_numpy(values)), None, torch.from_numpy(kept), [whole]
    )
