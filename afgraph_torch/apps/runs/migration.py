"""Going on with the run of an earlier release, which read some kinds of file differently."""

import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ...engine.threads import in_order, thread_pool
from ...images.checked import CheckedImage
from ...io.archives import read_member
from ...io.decoding import read_raster
from ...io.label_maps import read_label_maps
from ...io.names import READABLE, TIFF_MAGIC, TIFF_SUFFIXES
from ...io.quiet import quietly
from ...io.raster import usual_roles
from ...io.sidecars import SourceFile
from ...io.writing import atomic
from ...presets import Options
from .journal import Journal, Record, Records, encode
from .label_files import LabelFile
from .tasks import READER, Task, reading_of


def migrate_pack_keys(tasks: Sequence[Task], records: Records, journal: Journal) -> None:
    """Release 1.2.0 dropped `./` from a pack's keys, and replaced colons. The labels are sound.

    They are unpacked here, and the run packs them again under their right keys.
    """
    changed = []
    for task in (each for each in tasks if each.key and each.name in records):
        record = records[task.name]
        shard, key = record.get("pack", (None, None))
        if record["input"] == task.path and shard == task.shard and key != task.key:
            for file in (LabelFile.of(journal.folder, record, name) for name in record["files"]):
                if file.pack and file.size() is not None:
                    with atomic(file.path) as target:
                        target.write(file.content())
            records[task.name] = record | {"pack": [shard, task.key]}
            changed.append(task.name)
    if changed:
        with journal.open(journal.next_number(), 0) as lines:
            lines.writelines(records.lines[name] for name in changed)


def find_misread(
    tasks: Sequence[Task], records: Records, journal: Journal, options: Options
) -> set[Task]:
    """Those to redo. The others get their reading recorded, so each is read only this once."""

    def check(task: Task) -> Record | None:
        record = records[task.name]
        try:
            if _was_misread_tiff(task):
                return None
            if record.get("reader") == 2:  # nothing else has changed since 1.2.0
                return record | {"reader": READER}
            image = task.read(options)
            same = _has_same_pixels(image, record, journal) and _has_same_range(
                task, image, record, options
            )
        except (TypeError, ValueError, OSError):
            return None  # if it cannot be read, it fails in its turn, by name
        return record | reading_of(image.ranges, image.origin) if same else None

    changed = set()
    with thread_pool(options.workers) as pool, journal.open(journal.next_number(), 0) as file:
        checked = in_order(check, tasks, pool, lambda: 16)
        bar = tqdm(checked, "checking earlier results", len(tasks), disable=None)
        for task, record in zip(tasks, bar, strict=True):
            if record is None:
                changed.add(task)
            else:
                file.write(encode(record))
    if changed:
        print(
            f"afgraph: redoing {len(changed)} of {len(tasks)} results of an earlier release, "
            "whose ranges, bands or masks are now read differently",
            file=sys.stderr,
        )
    return changed


def _was_misread_tiff(task: Task) -> bool:
    """Whether it is one of the kinds of slide or multi-file TIFF that 1.2.0 read wrongly."""
    if Path(task.path).suffix.lower() in READABLE - TIFF_SUFFIXES:
        return False
    from ...io.tiff_layout import open_tiff
    from ...io.tiff_segments import Segments, holds_ycbcr_jpeg_2000

    with io.BytesIO(read_member(task.member)) if task.member else open(task.path, "rb") as file:
        if not file.read(4).startswith(TIFF_MAGIC):
            return False
        with quietly(), open_tiff(SourceFile(file)) as layout:
            is_sparse = Segments(layout.planes()).has_empty_tiles and not layout.has_gdal_metadata
            is_elsewhere = (
                layout.page.offset != layout.tiff.pages.first.offset or layout.other_files
            )
            return bool(is_sparse or is_elsewhere or holds_ycbcr_jpeg_2000(layout.page))


def _has_same_pixels(image: CheckedImage, record: Record, journal: Journal) -> bool:
    path = next(name for name in record["files"] if name.startswith("labels/"))
    kept = np.ones(image.size, bool) if image.mask is None else image.mask.numpy()
    return np.array_equal(read_label_maps(journal.folder / path)[0] >= 0, kept)


def _has_same_range(task: Task, image: CheckedImage, record: Record, options: Options) -> bool:
    if "range" not in record:  # 1.0.0 took the dtype's range, and knew only photographs' bands
        full = task.read(replace(options, value_range="full"))
        return full.ranges == image.ranges and _is_plain(task.path)
    # 1.1.0 laid even named bands over white.
    whitened = options.bands is not None and read_raster(task.path).alpha is not None
    found, recorded = (
        np.array(reading_of(image.ranges, image.origin)["range"]),
        np.array(record["range"]),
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
