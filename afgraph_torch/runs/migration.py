"""Going on with the labels of an earlier release, which read some kinds of file differently."""

import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..images.checked import CheckedImage
from ..io.archives import read_member
from ..io.decoding import read_raster
from ..io.names import READABLE, TIFF_MAGIC, TIFF_SUFFIXES
from ..io.quiet import quietly
from ..io.raster import usual_roles
from ..io.sidecars import SourceFile
from ..presets import Options
from .context import RunContext
from .label_files import LabelFile
from .masks import frame_maps
from .records import Record
from .tasks import READER, Task, with_reading


def migrate_pack_keys(tasks: Sequence[Task], run: RunContext) -> None:
    """Release 1.2.0 dropped `./` from a pack's keys, and replaced colons. The labels are sound.

    They are unpacked here, and the run packs them again under their right keys.
    """
    for task in (each for each in tasks if each.key and each.name in run.records):
        record = run.records[task.name]
        shard, key = record.pack or (None, None)
        if (
            record.input == task.path
            and shard
            and shard == task.shard
            and task.key
            and key != task.key
        ):
            for name in record.files:
                file = LabelFile.of(run.folder.path, record, name)
                if file.pack and file.size() is not None:
                    run.folder.write([name], partial(_unpack, file))
            run.records.add(replace(record, pack=[shard, task.key]))


def _unpack(file: LabelFile, paths: list[Path]) -> None:
    paths[0].write_bytes(file.content())


def find_misread(tasks: Sequence[Task], run: RunContext) -> set[Task]:
    """Find the tasks to redo. The others get their reading recorded, so this is done only once."""

    def is_misread(task: Task) -> bool:
        record = run.records[task.name]
        try:
            if _was_misread_by_1_3(task, record, run):
                return True
            if (record.reader or 0) < 3 and _was_misread_tiff(task, _was_misread_slide):
                return True
            if (record.reader or 0) < 2:
                image = task.read(run.options)
                if not (
                    _has_same_pixels(image, record, run)
                    and _has_same_range(task, image, record, run.options)
                ):
                    return True
                record = with_reading(record, image.ranges, image.origin)
        except (TypeError, ValueError, OSError):
            return True  # if it cannot be read, it fails in its turn, by name
        run.records.add(replace(record, reader=READER, plane=task.plane))
        return False

    checked = run.runner.progress(
        run.map(is_misread, tasks), len(tasks), "checking earlier results"
    )
    changed = {task for task, must_redo in zip(tasks, checked, strict=True) if must_redo}
    if changed:
        run.report.note(
            f"redoing {len(changed)} of {len(tasks)} results of an earlier release, "
            "whose ranges, bands, axes or masks are now read differently",
            is_warning=True,
        )
    return changed


def _was_misread_by_1_3(task: Task, record: Record, run: RunContext) -> bool:
    """Whether it has a mask for each frame or nodata in a stack, or lost objects to --min-size."""
    if record.read_at_level and run.settings.examples and run.settings.min_size:
        return True
    if not task.is_frame:
        return _was_misread_tiff(task, lambda layout: bool(layout.array_axes))
    if task.mask and frame_maps(task.mask, task.frame, task.position):
        return True
    return task.frames(run.options.highest_band).has_gaps_or_other_axes


def _was_misread_tiff(task: Task, is_affected: Callable[[Any], bool]) -> bool:
    """Whether it is a TIFF whose layout `is_affected`."""
    if Path(task.path).suffix.lower() in READABLE - TIFF_SUFFIXES:
        return False
    from ..io.tiff_layout import open_tiff

    with io.BytesIO(read_member(task.member)) if task.member else open(task.path, "rb") as file:
        if not file.read(4).startswith(TIFF_MAGIC):
            return False
        with quietly(), open_tiff(SourceFile(file)) as layout:
            return is_affected(layout)


def _was_misread_slide(layout: Any) -> bool:
    """Whether it is one of the kinds of slide or multi-file TIFF that 1.2.0 read wrongly."""
    from ..io.tiff_segments import TiffSegments, holds_ycbcr_jpeg_2000

    is_sparse = TiffSegments(layout.planes()).has_empty_tiles and not layout.has_gdal_metadata
    is_elsewhere = layout.page.offset != layout.tiff.pages.first.offset or layout.other_files
    return bool(is_sparse or is_elsewhere or holds_ycbcr_jpeg_2000(layout.page))


def _has_same_pixels(image: CheckedImage, record: Record, run: RunContext) -> bool:
    kept = np.ones(image.size, bool) if image.mask is None else image.mask.numpy()
    return np.array_equal(LabelFile.of_cut(run.folder.path, record, run.cuts[0]).read() >= 0, kept)


def _has_same_range(task: Task, image: CheckedImage, record: Record, options: Options) -> bool:
    if record.range is None:  # 1.0.0 took the dtype's range, and knew only photographs' bands
        full = task.read(replace(options, value_range="full"))
        return full.ranges == image.ranges and _is_plain(task.path)
    # 1.1.0 laid even named bands over white.
    whitened = options.bands is not None and read_raster(task.path).alpha is not None
    found, recorded = (
        np.array(with_reading(record, image.ranges, image.origin).range),
        np.array(record.range),
    )
    return not whitened and found.shape == recorded.shape and np.allclose(found, recorded, 1e-6, 0)


def _is_plain(path: str) -> bool:
    """Whether it is grey or RGB, without a sign or premultiplied alpha."""
    import tifffile

    with open(path, "rb") as file:
        if not file.read(4).startswith(TIFF_MAGIC):
            return True
    with tifffile.TiffFile(path) as tiff:
        premultiplied = tifffile.EXTRASAMPLE.ASSOCALPHA in tiff.pages.first.extrasamples
    raster = read_raster(path)
    count = raster.pixels.shape[2]
    usual = count <= 4 and (raster.colours, raster.alpha) == usual_roles(count)
    return usual and raster.pixels.dtype.kind != "i" and not premultiplied
