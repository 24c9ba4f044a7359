"""Label files, and how each format holds the pixels that were left out.

In memory they are -1, and so they are in `.npy` and in TIFF, which names -1 as its nodata. A PNG
has no negative values. There they are the largest value of its depth, which a text chunk names.
"""

import colorsys
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from .raster import Origin
from .writing import atomic

_VERSION_KEY, _LEFT_OUT_KEY = "afgraph-labels-version", "afgraph-left-out"
_WHOLE_VERSION, _LEFT_OUT_VERSION = 1, 2  # a PNG that leaves nothing out is still version 1

LabelWindow = Callable[[tuple[slice, slice]], np.ndarray | None]
"""Gives the int32 labels of some rows and columns; or None, if all are -1."""

_ROWS = 256  # that are written at a time

TIFF_MARK = f"{_VERSION_KEY}={_LEFT_OUT_VERSION}"
MAX_CLASSES = 255  # the next index is for left-out pixels
STAMP_KEY = "afgraph-made-from"


def _palette() -> np.ndarray:
    """Hues a golden angle apart, at three strengths; and black for left-out pixels."""
    tones = cycle([(0.65, 0.9), (0.9, 0.6), (0.35, 1.0)])
    colours = [colorsys.hsv_to_rgb((0.6 + 0.382 * n) % 1, *next(tones)) for n in range(MAX_CLASSES)]
    return np.rint(255 * np.array([*colours, (0, 0, 0)])).astype(np.uint8)


PALETTE = _palette()


def write_labels(path: Path, labels: np.ndarray, origin: Origin | None = None) -> None:
    """`(H, W)` labels as `.npy`, `.tif` or `.png`. Only a TIFF keeps where they lie."""
    with atomic(path) as file:
        if path.suffix == ".npy":
            np.save(file, labels.astype(np.int32))
        elif path.suffix == ".tif":
            from .label_tiffs import write_label_tiff

            write_label_tiff(file, labels, origin or Origin())
        else:
            _write_png(file, labels)


def write_labels_by_windows(
    path: Path,
    size: tuple[int, int],
    window: LabelWindow,
    origin: Origin,
) -> None:
    """As `.tif` or `.npy`, without ever holding them all."""
    with atomic(path) as file:
        if path.suffix == ".tif":
            from .label_tiffs import write_label_tiff_by_windows

            return write_label_tiff_by_windows(file, size, window, origin)
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<i4", "fortran_order": False, "shape": size}
        )
        for top in range(0, size[0], _ROWS):
            rows = min(_ROWS, size[0] - top)
            labels = window(np.s_[top : top + rows, 0 : size[1]])
            file.write(
                (np.full((rows, size[1]), -1) if labels is None else labels).astype("<i4").tobytes()
            )


def _write_png(file: BinaryIO, labels: np.ndarray) -> None:
    """Grey, of 8 bits, or 16 when needed."""
    leaves_out = bool(labels.min() < 0)
    needed = int(labels.max()) + leaves_out
    if needed > 65535:
        raise ValueError("a PNG holds at most 65,536 labels; use --format npy or tif")
    stored = labels.astype(np.uint8 if needed < 256 else np.uint16)  # -1 wraps to the largest
    notes, marker = PngImagePlugin.PngInfo(), {}
    notes.add_text(_VERSION_KEY, str(_LEFT_OUT_VERSION if leaves_out else _WHOLE_VERSION))
    if leaves_out:
        marker["transparency"] = 256**stored.itemsize - 1  # which GDAL reads as nodata
        notes.add_text(_LEFT_OUT_KEY, str(marker["transparency"]))
    Image.fromarray(stored).save(file, "PNG", pnginfo=notes, compress_level=3, **marker)


def write_classes(path: Path, classes: np.ndarray, stamp: str) -> None:
    """`(H, W)` classes as a PNG that stores them as indices into `PALETTE`."""
    image, notes = Image.fromarray(classes.astype(np.uint8)), PngImagePlugin.PngInfo()
    image.putpalette(PALETTE.tobytes())
    texts = {_VERSION_KEY: _LEFT_OUT_VERSION, _LEFT_OUT_KEY: MAX_CLASSES, STAMP_KEY: stamp}
    for key, value in texts.items():
        notes.add_text(key, str(value))
    with atomic(path) as file:
        image.save(file, "PNG", pnginfo=notes, compress_level=3)


def labels_of_grey(image: Image.Image) -> np.ndarray:
    """The int64 values of a one-band image, with -1 where it says that a pixel was left out."""
    version = image.info.get(_VERSION_KEY, _WHOLE_VERSION)
    if int(version) > _LEFT_OUT_VERSION:
        raise ValueError(f"it has format version {version}; upgrade afgraph_torch")
    values = np.asarray(image).astype(np.int64)
    return np.where(values == int(image.info.get(_LEFT_OUT_KEY, -1)), -1, values)
