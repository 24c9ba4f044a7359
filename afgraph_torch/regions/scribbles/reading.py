"""How a classifier reads its images: with all their bands, and in one range."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...images.band_stack import bands_of_raster
from ...images.checked import stack_of
from ...images.tiles import tiles_of
from ...intensity.shared import IntensityStatistics, SharedScaling, measure_intensities
from ...io.raster import Raster
from ...presets import Options

_MAX_TILES = 16  # of a large raster, from which its range is found


def all_bands(image: Any, size: tuple[int, ...], axes: str | None = None) -> tuple[int, ...] | None:
    """List the bands of a file, or of an array of that `size`, unless it holds just a picture."""
    if isinstance(image, str | os.PathLike):
        raster = next(_sample_of(Path(image), axes=axes))
        used = [band + 1 for band in range(raster.pixels.shape[2]) if band != raster.alpha]
        return tuple(used) if len(used) > max(len(raster.colours or ()), 3) else None
    shape = getattr(image, "shape", ())
    count = math.prod(shape) // max(math.prod(size), 1)
    has_size = len(shape) == 3 and size in (tuple(shape[:2]), tuple(shape[1:]))
    return tuple(range(1, count + 1)) if has_size and count > 4 else None


def scaling_of_files(
    paths: Iterable[Path], options: Options, level: int = 0, axes: str | None = None
) -> str:
    """Find the `SharedScaling` of some files, and encode it."""

    def statistics() -> Iterator[IntensityStatistics]:
        for path in paths:
            for raster in _sample_of(path, options.highest_band, level, axes):
                stack, _ = stack_of(bands_of_raster(raster, options), [None], options)
                yield from measure_intensities(stack)

    return SharedScaling.of(statistics(), options.value_range).encoded()


def _sample_of(
    path: Path, bands: int = 1, level: int = 0, axes: str | None = None
) -> Iterator[Raster]:
    """Read an image whole; or if it is large, some of its tiles; or some frames of a stack."""
    from ...io.pyramids import open_level  # both import tifffile
    from ...io.stacks import Stack

    with open_level(path, level, bands, axes=axes) as opened:
        if opened and opened.obstacle is None and len(tiles := tiles_of(opened.size)) > _MAX_TILES:
            written = [x.core for x in tiles if not opened.was_never_written(x.core)]
            yield from map(opened.read, _spread(written or [tiles[0].core]))
            return
    stack = Stack(str(path), level, bands, axes)
    yield from map(stack.read, _spread(list(range(stack.header.count))))


def _spread(items: list[Any]) -> list[Any]:
    return items[:: math.ceil(len(items) / _MAX_TILES)]
