"""Label files, and how each format holds the pixels that were masked.

In memory they are -1, and so they are in `.npy` and in TIFF, which names -1 as its nodata. A PNG
has no negative values. There they are the largest value of its depth, which a text chunk names.
"""

from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from .label_format import (
    MASKED_KEY,
    MASKED_VERSION,
    MAX_CLASSES,
    PALETTE,
    STAMP_KEY,
    VERSION_KEY,
    WHOLE_VERSION,
    LabelWindow,
)
from .png_encoding import encode_grey_png
from .raster import Origin
from .writing import atomic

_ROWS = 256  # that are written at a time


def write_labels(path: Path, labels: np.ndarray, origin: Origin | None = None) -> None:
    """`(H, W)` labels as `.npy`, `.tif` or `.png`. Only a TIFF keeps where they lie."""
    with atomic(path) as file:
        if path.suffix.lower() == ".npy":
            np.save(file, labels.astype(np.int32))
        elif path.suffix.lower() in (".tif", ".tiff"):
            from .label_tiffs import write_label_tiff

            write_label_tiff(file, labels.astype(np.int32, copy=False), origin or Origin())
        else:
            write_png(file, labels, {})


def write_labels_by_windows(
    path: Path,
    size: tuple[int, int],
    window: LabelWindow,
    origin: Origin,
) -> None:
    """Write labels as `.tif` or `.npy`, without ever holding them all."""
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


def write_png(file: BinaryIO, labels: np.ndarray, texts: dict[str, str]) -> None:
    """Grey, of 8 bits, or 16 when needed; with further text chunks."""
    has_masked = labels.dtype.kind == "i" and bool(labels.min() < 0)
    needed = 0 if labels.dtype == np.uint8 else int(labels.max()) + has_masked
    if needed > 65535:
        raise ValueError("a PNG holds at most 65,536 labels; use --format npy or tif")
    stored = labels.astype(np.uint8 if needed < 256 else np.uint16, copy=False)  # -1 wraps around
    texts = {VERSION_KEY: str(MASKED_VERSION if has_masked else WHOLE_VERSION), **texts}
    masked = 256**stored.itemsize - 1 if has_masked else None  # GDAL reads it as nodata
    if has_masked:
        texts[MASKED_KEY] = str(masked)
    file.write(encode_grey_png(stored, texts, masked))


def write_classes(
    path: Path, classes: np.ndarray, stamp: str, palette: np.ndarray = PALETTE
) -> None:
    """Write `(H, W)` classes as a PNG that stores them as indices into a palette."""
    image, notes = Image.fromarray(classes.astype(np.uint8)), PngImagePlugin.PngInfo()
    image.putpalette(palette.tobytes())
    texts = {VERSION_KEY: MASKED_VERSION, MASKED_KEY: MAX_CLASSES, STAMP_KEY: stamp}
    for key, value in texts.items():
        notes.add_text(key, str(value))
    with atomic(path) as file:
        image.save(file, "PNG", pnginfo=notes, compress_level=3)


def labels_of_grey(image: Image.Image) -> np.ndarray:
    """The int64 values of a one-band image, with -1 where it says that a pixel was masked."""
    version = image.info.get(VERSION_KEY, WHOLE_VERSION)
    if int(version) > MASKED_VERSION:
        raise ValueError(f"it has format version {version}; upgrade afgraph_torch")
    values = np.asarray(image).astype(np.int64)
    return np.where(values == int(image.info.get(MASKED_KEY, -1)), -1, values)
