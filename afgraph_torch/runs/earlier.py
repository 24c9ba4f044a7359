"""Going on with the run of an earlier release, which read some kinds of file differently."""

import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from ..engine.threads import in_order, thread_pool
from ..images.picture import Picture
from ..io.decoding import read_raster
from ..io.label_maps import read_label_maps
from ..io.names import TIFF_MAGIC
from ..io.raster import usual_roles
from ..presets import Options
from .journal import Journal, Record, Records, encode
from .tasks import Task, reading_of


def read_otherwise(
    tasks: Sequence[Task], records: Records, journal: Journal, options: Options
) -> set[Task]:
    """Those to redo. The others get their reading recorded, so each is read only this once."""

    def check(task: Task) -> Record | None:
        record = records[task.name]
        try:
            picture = task.read(options)
            same = _has_same_pixels(picture, record, journal) and _has_same_tones(
                task, picture, record, options
            )
        except (TypeError, ValueError, OSError):
            return None  # if it cannot be read, it fails in its turn, by name
        return record | reading_of(picture.ranges, picture.origin) if same else None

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


def _has_same_pixels(picture: Picture, record: Record, journal: Journal) -> bool:
    path = next(name for name in record["files"] if name.startswith("labels/"))
    kept = np.ones(picture.size, bool) if picture.mask is None else picture.mask.numpy()
    return np.array_equal(read_label_maps(journal.folder / path)[0] >= 0, kept)


def _has_same_tones(task: Task, picture: Picture, record: Record, options: Options) -> bool:
    if "range" not in record:  # 1.0.0 took the dtype's range, and knew only photographs' bands
        full = task.read(replace(options, value_range="full"))
        return full.ranges == picture.ranges and _is_plain(task.path)
    # 1.1.0 laid even named bands over white.
    whitened = options.bands is not None and read_raster(task.path).alpha is not None
    found, recorded = (
        np.array(reading_of(picture.ranges, picture.origin)["range"]),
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
