"""The choice of a file's route, from its header alone. Overlays play no part in it."""

import math
from contextlib import ExitStack
from pathlib import Path

from ...io import raster
from ...io.names import CAMERA_RAW
from ...io.pyramids import Level, open_level
from ...pipeline.stages import Pipeline
from ...pipeline.tiles.layout import uses_tiles
from ...presets import Options
from .outputs import Outputs
from .routes import BySmallerLevel, ByWindows, Route
from .tasks import Task

MAX_WINDOWED_PIXELS = 8_000_000_000

_LEVEL_ROOM = 4  # a level that stands in has this many times the working pixels, for finer edges


def choose_route(
    task: Task, pipeline: Pipeline, outputs: Outputs, folder: Path, exports: list[str]
) -> Route:
    """A large file is read whole only if the other routes cannot serve.

    Args:
        exports: the flags of those that read whole label maps.

    Raises:
        ValueError: if it is too large to be read whole, and no other route is open.
    """
    options = pipeline.options
    whole = Route(task, options, outputs, folder)
    if (
        task.member
        or (task.frame and task.frame.total > 1)
        or Path(task.path).suffix.lower() in CAMERA_RAW
    ):
        return whole
    with ExitStack() as stack:
        try:
            level = stack.enter_context(open_level(task.path, task.level, options.highest_band))
        except ValueError:
            return whole  # the usual reader knows more kinds, and names the cause
        if level is None:
            return whole
    in_tiles, smaller = uses_tiles(pipeline, level.size), _stand_in(level, options)
    problems = _obstacles(level, task, outputs, exports, in_tiles or smaller is not None)
    if not problems and not (in_tiles and outputs.format == "png"):
        if smaller is None:
            return ByWindows(task, options, outputs, folder)
        return BySmallerLevel(task, options, outputs, folder, smaller)
    if math.prod(level.size) <= raster.MAX_PIXELS:
        return whole
    hint = ". A smaller level, by --level, may work as it is" * (len(level.sizes) > task.level + 1)
    raise ValueError(
        f"{level.size[1]} x {level.size[0]} is over the limit of {raster.MAX_PIXELS:,} pixels "
        f"that are read whole. To work by windows, {'; '.join(problems)}{hint}"
    )


def _obstacles(
    level: Level, task: Task, outputs: Outputs, exports: list[str], pipeline_can: bool
) -> list[str]:
    """What the user would have to change, for the file not to be read whole."""
    pixels = math.prod(level.size)
    is_huge = pixels > raster.MAX_PIXELS
    flags = outputs.needing_pixels + ["--masks"] * (task.mask is not None)
    flags += outputs.overlay_flags + exports if is_huge else []
    advice = {
        f"it is over the limit of {MAX_WINDOWED_PIXELS:,} pixels; cut it, or use --level": (
            pixels > MAX_WINDOWED_PIXELS
        ),
        "use --preset objects without working_pixels, or build a pyramid": not pipeline_can,
        f"{level.obstacle}; save it as a plain, tiled TIFF": level.obstacle is not None,
        "use --format tif or npy": outputs.format == "png" and is_huge,
        f"leave out {' and '.join(flags)}": bool(flags),
    }
    return [text for text, applies in advice.items() if applies]


def _stand_in(level: Level, options: Options) -> int | None:
    """The smallest level that serves as well, for a preset that reduces the image anyway."""
    least = _LEVEL_ROOM * (options.working_pixels or math.inf)
    areas = [math.prod(size) for size in level.sizes]
    fitting = [
        n
        for n, area in enumerate(areas)
        if least <= area <= min(math.prod(level.size) / 3, raster.MAX_PIXELS)
    ]
    if not fitting and math.prod(level.size) > raster.MAX_PIXELS and options.working_pixels:
        return next((n for n, area in enumerate(areas) if area <= raster.MAX_PIXELS), None)
    return max(fitting, default=None)
