"""A stack's frames as checked images, all in one intensity range."""

import math
import threading
from collections.abc import Iterator
from typing import Any

from ..intensity.mapping import MaskedStack, as_pairs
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
from .checked import Also, CheckedImage, load_image, stack_of

_MAX_SURVEYED = 200  # frames, evenly spaced, from which the range is found


class Frames(Stack):
    """It reads a sample of its frames once, when the first one is loaded."""

    def __init__(self, path: str, level: int = 0, bands: int = 1) -> None:
        super().__init__(path, level, bands)
        self._scalings: dict[str, IntensityMap | None] = {}
        self._surveying = threading.Lock()

    def load(self, frame: int, mask: Any, options: Options, also: Also | None) -> CheckedImage:
        """As `load_image`. The `mask` is that of every frame."""
        with self._surveying:
            if (key := repr(options)) not in self._scalings:
                self._scalings[key] = self._scaling(mask, options)
        (stack, empty), scaling = self._masked(frame, mask, options), self._scalings[key]
        if scaling is None:
            return load_image(self.read(frame), mask, options, also=also)
        kept, extra = None if stack.kept is None else stack.kept[0, 0], also and also(stack)[0]
        values, ranges = scaling.show(stack)[0].float(), as_pairs(scaling.curves[:, ::3])
        return CheckedImage(values, kept, stack.boxes[0], ranges, empty, extra, self.origin)

    def _masked(self, frame: int, mask: Any, options: Options) -> tuple[MaskedStack, bool]:
        stack, (empty,) = stack_of(bands_of_raster(self.read(frame), options), [mask], options)
        return stack, empty

    def _scaling(self, mask: Any, options: Options) -> IntensityMap | None:
        """None if every frame that it looks at is wholly masked."""

        def statistics() -> Iterator[IntensityStatistics]:
            for frame in range(0, self.header.count, math.ceil(self.header.count / _MAX_SURVEYED)):
                try:
                    yield from measure_intensities(self._masked(frame, mask, options)[0])
                except ValueError:
                    if not frame:  # any later one fails in its own turn
                        raise

        return next(
            (scaling_from(each, options.value_range) for each in pooled(statistics())), None
        )
