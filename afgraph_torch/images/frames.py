"""A stack's frames as checked images, all in one intensity range."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..intensity.mapping import MaskedStack
from ..intensity.shared import (
    IntensityMap,
    IntensityStatistics,
    measure_intensities,
    pooled,
    scaling_from,
)
from ..io.stacks import Stack
from ..presets import Options
from .band_stack import bands_of_raster
from .checked import Also, CheckedImage, load_image, scaled_images, stack_of

_MAX_SURVEYED = 200  # frames, evenly spaced, from which the range is found

MaskOf = Callable[[int], Any]
"""Gives the mask of a frame, by its number."""


def _no_mask(_frame: int) -> None:
    return None


class Frames(Stack):
    """A stack that is read in one range.

    A sample of its frames is surveyed when the first one is loaded.
    """

    def __init__(
        self, path: str, level: int = 0, bands: int = 1, axes: str | None = None, position: int = 0
    ) -> None:
        super().__init__(path, level, bands, axes, position)
        self._scalings: dict[str, IntensityMap | None] = {}
        self._surveying = threading.Lock()

    def load(
        self, frame: int, options: Options, masks: MaskOf = _no_mask, also: Also | None = None
    ) -> CheckedImage:
        """Read and check one frame, as `load_image` does an image."""
        if options.shared_scaling:
            return load_image(self.read(frame), masks(frame), options, also=also)
        with self._surveying:
            if (key := repr(options)) not in self._scalings:
                self._scalings[key] = self._scaling(masks, options)
        mask = masks(frame)
        (stack, empty), scaling = self._masked(frame, mask, options), self._scalings[key]
        if scaling is None:
            return load_image(self.read(frame), mask, options, also=also)
        (image,) = scaled_images(stack, [empty], also(stack) if also else [None], scaling, options)
        return replace(image, origin=self.origin)

    def _masked(self, frame: int, mask: Any, options: Options) -> tuple[MaskedStack, bool]:
        stack, (empty,) = stack_of(bands_of_raster(self.read(frame), options), [mask], options)
        return stack, empty

    def _scaling(self, masks: MaskOf, options: Options) -> IntensityMap | None:
        """Find the stack's scaling, or None if every surveyed frame is wholly masked or damaged."""

        def statistics() -> Iterator[IntensityStatistics]:
            for frame in range(0, self.header.count, math.ceil(self.header.count / _MAX_SURVEYED)):
                with suppress(ValueError):  # a damaged frame fails in its own turn
                    yield from measure_intensities(self._masked(frame, masks(frame), options)[0])

        return next(
            (scaling_from(each, options.value_range) for each in pooled(statistics())), None
        )
