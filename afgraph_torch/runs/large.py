"""Files that are not read whole: by windows for `objects`, or by a level of their pyramid."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from tqdm import tqdm

from ..contour.object_model import THRESHOLD, ObjectModel
from ..engine.devices import device_faults
from ..engine.jobs import Job
from ..images.holes import filled
from ..images.layers import layers_of_raster
from ..images.picture import Picture, stack_of
from ..io import raster
from ..io.labels import LabelWindow, write_labels, write_labels_by_windows
from ..io.names import CAMERA_RAW
from ..io.pyramids import Level, open_level
from ..io.raster import Origin
from ..linalg.grouping import nearest_positions
from ..model import AFGraph
from ..mosaic.assembly import assemble
from ..mosaic.layout import size_of, tiles_of
from ..mosaic.stitching import Mosaic
from ..mosaic.windowed import WindowedPicture
from ..partition.hierarchy import detailed
from ..partition.labelling import by_falling_area
from ..partition.things import Gathering
from ..presets import Options
from ..samples import Sample, is_for_tiles
from ..tones.ranges import Box
from .journal import Record
from .outputs import Outputs, Result
from .streaming import Runner
from .tasks import Task, reading_of

MAX_WINDOWED_PIXELS = 8_000_000_000

_LEVEL_ROOM = 4  # a level that stands in has this many times the working pixels, for finer edges


class NotWhole(Exception):
    """The stream's answer for a file that `segment_large` is to do."""


def check_large(task: Task, options: Options, outputs: Outputs, exports: list[str]) -> None:
    """From the header alone.

    Args:
        exports: the flags of those that read whole label maps.

    Raises:
        NotWhole: if it is better not read whole.
        ValueError: if it is too large to be, and something stands in the way.
    """
    if task.member or Path(task.path).suffix.lower() in CAMERA_RAW:
        return
    with ExitStack() as stack:
        try:
            level = stack.enter_context(open_level(task.path, task.level, options.highest_band))
        except ValueError:
            return  # the usual reader knows more kinds, and names the cause
        if level is None:
            return
        pixels, obstacle = math.prod(level.size), level.obstacle
        can = is_for_tiles(options, level.size) or _stand_in(level, options) is not None
    if not can and pixels <= raster.MAX_PIXELS:
        return
    flags = outputs.needing_pixels + ["--masks"] * (task.mask is not None)
    flags += outputs.overlay_flags + exports if pixels > raster.MAX_PIXELS else []
    problems = [
        *[f"it is over the limit of {MAX_WINDOWED_PIXELS:,} pixels; cut it, or use --level"]
        * (pixels > MAX_WINDOWED_PIXELS),
        *["use --preset objects without working_pixels, or build a pyramid"] * (not can),
        *[f"{obstacle}; save it as a plain, tiled TIFF"] * (obstacle is not None),
        *["use --format tif or npy"] * (outputs.format == "png" and pixels > raster.MAX_PIXELS),
        *[f"leave out {' and '.join(flags)}"] * bool(flags),
    ]
    if not problems and (outputs.format != "png" or not is_for_tiles(options, level.size)):
        raise NotWhole
    if pixels > raster.MAX_PIXELS:
        size = f"{level.size[1]} x {level.size[0]}"
        smaller = (
            ". A smaller level, by --level, may work as it is"
            if len(level.sizes) > task.level + 1
            else ""
        )
        raise ValueError(
            f"{size} is over the limit of {raster.MAX_PIXELS:,} pixels that are read whole. "
            f"To work by windows, {'; '.join(problems)}{smaller}"
        )


def segment_large(runner: Runner, task: Task, folder: Path, outputs: Outputs) -> Record:
    """Write its labels, and return what its record says of them."""
    with open_level(task.path, task.level, runner.model.options.highest_band) as level:
        assert level is not None
        paths = [folder / path for path in outputs.label_files(task.name)]
        number = _stand_in(level, runner.model.options)
        if number is None:
            (found,) = runner.resuming(
                [task], lambda model, _: iter([_by_tiles(runner, model, level, paths, outputs)])
            )
        else:
            found = _by_level(runner, task._replace(level=number), level, paths, outputs)
        return found | {"height": level.size[0], "width": level.size[1]}


def _stand_in(level: Level, options: Options) -> int | None:
    """The smallest level that serves as well, for a preset that reduces the picture anyway."""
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


def _by_tiles(
    runner: Runner, model: AFGraph, level: Level, paths: list[Path], outputs: Outputs
) -> Record:
    options, net, counts = model.options, model.adjacency, []
    assert isinstance(net, ObjectModel)
    tiles = tqdm(tiles_of(level.size), "range", unit="tile", leave=False, disable=None)
    picture = WindowedPicture(level, options, tiles)
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    with closing(Mosaic(level.size, paths[0].parent)) as mosaic:
        with device_faults(runner.engine(model).device):
            assemble(mosaic, picture, net.edges, runner.engine(model), "tiles")
        atoms = mosaic.stitch()
        judge, grouper = (each.on_host() for each in net.judges)
        tree = atoms and Gathering(atoms, judge, grouper, THRESHOLD).tree()
        for path, k in zip(paths, outputs.counts or [None], strict=True):
            table = np.zeros(0, np.int32)
            if atoms and tree:
                count = min(
                    k or tree.count_above(detailed(THRESHOLD, options.detail)), len(atoms.areas)
                )
                cut, areas = (
                    torch.from_numpy(x).long()[None] for x in (tree.cut(count), atoms.areas)
                )
                table = by_falling_area(cut, areas, count)[0].int().numpy()
            counts.append(int(table.max(initial=-1)) + 1)
            _write(path, level.size, mosaic.labels(table), level.origin)
    return {"k": counts} | reading_of(picture.ranges, level.origin)


def _by_level(
    runner: Runner, smaller: Task, level: Level, paths: list[Path], outputs: Outputs
) -> Record:
    """The smaller level's labels are enlarged, and cut to the full level's own mask."""
    options = runner.model.options

    def finish(job: Job[Sample, Result]) -> tuple[Picture, Result]:
        if job.work is None or job.result is None:
            raise job.error or ValueError()
        return job.work.picture, job.result

    ((picture, result),) = runner.run(
        [smaller], Task.read, replace(outputs, overlays=()).cut, finish
    )
    rows, columns = map(nearest_positions, level.size, picture.size)
    counts = []
    for path, table in zip(paths, result.labels, strict=True):
        labels = np.append(table, np.int32(-1))[result.cells]
        counts.append(int(labels.max()) + 1)
        labels = filled(labels) if counts[-1] else labels

        def window(box: Box, labels: np.ndarray = labels) -> np.ndarray | None:
            if level.was_never_written(box):
                return None
            enlarged = labels[rows[box[0]]][:, columns[box[1]]]
            if picture.mask is None and not level.has_empty_tiles:
                return enlarged
            kept = stack_of(layers_of_raster(level.read(box), options), [None], options)[0].kept
            return enlarged if kept is None else np.where(kept[0, 0].numpy(), enlarged, -1)

        _write(path, level.size, window, level.origin)
    return {"k": counts, "read_at_level": smaller.level} | reading_of(picture.ranges, level.origin)


def _write(path: Path, size: tuple[int, int], window: LabelWindow, origin: Origin) -> None:
    if path.suffix == ".png":
        labels = window(np.s_[0 : size[0], 0 : size[1]])
        return write_labels(path, np.full(size, -1) if labels is None else labels)
    with tqdm(
        desc="writing", total=math.prod(size), unit="px", unit_scale=True, leave=False, disable=None
    ) as bar:

        def counted(box: Box) -> np.ndarray | None:
            bar.update(math.prod(size_of(box)))
            return window(box)

        write_labels_by_windows(path, size, counted, origin)
