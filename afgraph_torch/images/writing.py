"""Label files, written whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

LABELS_VERSION = 1
PARTIAL_SUFFIX = ".afgraph-part"


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only once it is complete."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        with open(partial, "wb") as file:
            yield file
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Fail now, not after the long work whose result `path` is to hold."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()


def write_labels(path: Path, labels: np.ndarray) -> None:
    """As `.npy` (int32), or as a grey PNG of 8 bits, or 16 when needed, that stores the labels."""
    with atomic(path) as file:
        if path.suffix == ".npy":
            np.save(file, labels.astype(np.int32))
            return
        if labels.max() > 65535:
            raise ValueError("a PNG holds at most 65,536 labels; use --format npy")
        notes = PngImagePlugin.PngInfo()
        notes.add_text("afgraph-labels-version", str(LABELS_VERSION))
        image = Image.fromarray(labels.astype(np.uint8 if labels.max() < 256 else np.uint16))
        image.save(file, "PNG", pnginfo=notes, compress_level=3)


def write_picture(path: Path, image: Image.Image) -> None:
    with atomic(path) as file:
        image.save(file, "JPEG" if path.suffix == ".jpg" else "PNG", compress_level=1, quality=85)
