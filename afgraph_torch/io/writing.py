"""Files that are written whole or not at all."""

import csv
import io
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image

PARTIAL_MARK = ".afgraph-part"


class _CheckedFile(io.BufferedRandom):
    """A file that hides its descriptor, so that every write goes through Python's checks.

    Pillow's encoders write to a descriptor themselves, and do not notice a short write.
    """

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def partial_path(path: Path) -> Path:
    """Choose a hidden name beside `path`, with the same suffix, for a file being written."""
    return path.with_name(f".{os.urandom(16).hex()}{PARTIAL_MARK}{path.suffix}")


def remove_partial_files(folder: Path) -> None:
    """Remove what a killed process left half written."""
    for partial in folder.rglob(f".*{PARTIAL_MARK}*"):
        partial.unlink(missing_ok=True)


@contextmanager
def atomic(path: str | os.PathLike[str], durable: bool = False) -> Iterator[BinaryIO]:
    """Open a file that takes the name `path` once it is complete; if `durable`, on the disk."""
    target = path if isinstance(path, Path) else Path(path)
    is_partial = PARTIAL_MARK in target.name  # its caller renames it
    partial = target if is_partial else partial_path(target)
    if not is_partial:
        target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with _CheckedFile(io.FileIO(partial, "w+")) as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.raw.fileno())
        if not is_partial:
            partial.replace(target)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def check_writable(path: Path) -> None:
    """Fail now, not after the long work whose result `path` is to hold."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()


def write_image(path: Path, image: Image.Image) -> None:
    with atomic(path) as file:
        image.save(file, "JPEG" if path.suffix == ".jpg" else "PNG", compress_level=1, quality=85)


def write_csv(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    """UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    with atomic(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
        text.detach()


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n"))
    return f"'{cell}" if risky else cell
