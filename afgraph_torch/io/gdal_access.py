"""Opening a file with GDAL so that it can reach nothing else.

GDAL follows what files tell it. A mask or an overview beside an image is opened with any driver,
so it may be a VRT that names a URL. Here GDAL gets one driver, and a folder of its own that holds
only the image and its notes. Importing this module imports rasterio.
"""

import io
import os
import posixpath
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO

import rasterio
from rasterio.abc import FileContainer

from .quiet import quietly
from .sidecars import SourceFile, read_text

_SETTINGS = {"GDAL_PAM_ENABLED": True, "GDAL_DISABLE_READDIR_ON_OPEN": False}


@contextmanager
def opened(
    source: SourceFile, driver: str, patches: Mapping[int, bytes] | None = None, **options: Any
) -> Iterator[Any]:
    """A rasterio dataset.

    Args:
        patches: bytes that GDAL is to see in place of the file's own, by their offsets.
    """
    folder = _Folder(source, patches or {})
    try:
        with ExitStack() as stack:
            stack.enter_context(rasterio.Env(**_SETTINGS))
            with quietly():
                dataset = rasterio.open(folder.image, driver=driver, opener=folder, **options)
            stack.enter_context(dataset)
            if other := dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
                raise ValueError(
                    f"its metadata tell GDAL to open {other!r}, which is not allowed; "
                    "remove the item OVERVIEW_FILE"
                )
            yield dataset
    except rasterio.errors.RasterioError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise ValueError(
            f"GDAL says: {str(cause).rpartition('image.tif')[2].strip(':, ')}"
        ) from error


class _Folder(FileContainer):
    """All that GDAL can see."""

    def __init__(self, source: SourceFile, patches: Mapping[int, bytes]) -> None:
        self._name = uuid.uuid4().hex
        self.image = f"{self._name}/image.tif"
        self._files = {self.image: (source.file, patches)}
        if notes := source.sidecars.notes:
            self._files[f"{self.image}.aux.xml"] = io.BytesIO(read_text(notes).encode()), {}

    def open(self, path: str, mode: str = "rb", **_: Any) -> "_FileView":
        if path not in self._files or "r" not in mode or "+" in mode:
            raise FileNotFoundError(path)
        return _FileView(*self._files[path])

    def isfile(self, path: str) -> bool:
        return path in self._files

    def isdir(self, path: str) -> bool:
        return path == self._name

    def ls(self, path: str) -> list[str]:
        return list(map(posixpath.basename, self._files))

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self.open(path).seek(0, os.SEEK_END) if self.isfile(path) else 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _FileView(io.RawIOBase):
    """A file with a position of its own, which leaves the real one open."""

    def __init__(self, file: BinaryIO, patches: Mapping[int, bytes]) -> None:
        self._file, self._patches, self._position = file, patches, 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            offset += self._file.seek(0, os.SEEK_END)
        self._position = offset + self._position * (whence == os.SEEK_CUR)
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int = -1) -> bytes:
        start, data = self._position, b""
        with suppress(OSError, OverflowError, ValueError):  # a damaged offset reads as the end
            self._file.seek(start)
            data = self._file.read(size)
        self._position += len(data)
        for offset, patch in self._patches.items():
            first, stop = max(offset, start), min(offset + len(patch), self._position)
            if first < stop:
                inside = patch[first - offset : stop - offset]
                data = data[: first - start] + inside + data[stop - start :]
        return data
