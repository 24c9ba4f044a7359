"""Image files as rasters: upright, in sRGB, at their full bit depth."""

import io
import os
import struct
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import ExifTags, Image

from .names import CAMERA_RAW, TIFF_MAGIC, refuse_microscope_format
from .pillow import from_pil, read_common
from .quiet import quietly
from .raster import Raster, check_size
from .sidecars import NO_SIDECARS, SourceFile, find_sidecars

_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"hevx", b"mif1", b"msf1")
_CODESTREAM = b"\xff\x4f\xff\x51"  # of JPEG 2000: its start, and then its sizes
_JP2 = b"\0\0\0\x0cjP  "
_GEO_MARKS = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), b"gml.data"  # GeoJP2 and GMLJP2


def read_raster(
    source: str | os.PathLike[str] | bytes,
    stored: bool = False,
    name: str = "",
    bands: int = 1,
    axes: str | None = None,
) -> Raster:
    """Decode the first frame of a file, by its content and not by its extension.

    Args:
        source: a path, or a file's bytes.
        stored: for masks, labels and measurements: the values as ImageJ gives them. Those are
            a palette's indices, and no colour profile is applied.
        name: of the bytes, in errors.
        bands: the highest band number that is needed. The pages of a plain TIFF stack count as
            bands if it is above 1.
        axes: of a TIFF's array, such as "TZCYX", in place of what the file says.

    Raises:
        OSError: if the file cannot be opened.
        ValueError: if it is empty, damaged, too large or no image.
    """
    name, sidecars = (
        (name or "the bytes", NO_SIDECARS)
        if isinstance(source, bytes)
        else (os.fspath(source), find_sidecars(source))
    )
    with io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb") as file, quietly():
        try:
            return without_nan(
                _decode(
                    SourceFile(file, sidecars),
                    os.path.splitext(name)[1].lower(),
                    stored,
                    bands,
                    axes,
                )
            )
        except MemoryError:
            raise
        except Exception as error:  # the decoders share no base class for damaged data
            raise ValueError(f"cannot read {name}: {error}") from error


def stored_size_and_orientation(path: Path) -> tuple[tuple[int, int], int]:
    """A photograph's height and width before its EXIF orientation, and that orientation.

    Other kinds of file are decoded, and count as stored upright.
    """
    with suppress(OSError, Image.DecompressionBombError), quietly():
        formats = () if find_sidecars(path).paths else ("JPEG", "PNG", "WEBP")
        with Image.open(path, formats=formats) as image:
            orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
            return (image.height, image.width), orientation if orientation in range(1, 9) else 1
    height, width = read_raster(path).pixels.shape[:2]
    return (height, width), 1


def _decode(source: SourceFile, suffix: str, stored: bool, bands: int, axes: str | None) -> Raster:
    header = source.file.read(64)
    source.file.seek(0)
    if not header:
        raise ValueError("the file is empty")
    refuse_microscope_format(header, suffix)
    if header.startswith(TIFF_MAGIC):
        if suffix in CAMERA_RAW:  # its first page is only a preview
            raise ValueError("it is a camera's raw file; develop it, and save it as PNG or TIFF")
        from .tiff import read_tiff

        return read_tiff(source, stored, bands, axes)
    if header.startswith((_JP2, _CODESTREAM)):
        return _read_jpeg2000(source, stored)
    if header[4:8] == b"ftyp" and header[8:12] in _HEIC_BRANDS and b"avi" not in header:
        return _read_heic(source.file)
    return read_common(source, stored)


def without_nan(raster: Raster) -> Raster:
    """Mask a raster's NaN and infinite values.

    In a file, a value that is not finite is a gap, whether or not a tag declares it.
    """
    if raster.pixels.dtype.kind != "f" or (finite := np.isfinite(raster.pixels)).all():
        return raster
    missing = raster.missing
    if missing is not None and raster.nodata_is_a_colour:
        missing = np.asarray(missing.all(-1, keepdims=True))
    missing = ~finite if missing is None else ~finite | missing
    return replace(raster, missing=missing, nodata_is_a_colour=False)


def _read_heic(file: BinaryIO) -> Raster:
    try:
        import pillow_heif
    except ImportError:
        raise ValueError(
            'HEIC needs an extra: pip install ".[heic]" in a clone, or pip install pillow-heif'
        ) from None
    images = pillow_heif.open_heif(file)
    check_size(*images.size)
    return from_pil(images.to_pillow()).noted(unread_frames=len(images) - 1)


def _read_jpeg2000(source: SourceFile, stored: bool) -> Raster:
    """Pillow reads only photographs of 8 bits whole."""
    import imagecodecs

    data = source.file.read()
    boxes, found, stream = data.partition(_CODESTREAM)
    if not found or len(stream) < 39:
        raise ValueError("the JPEG 2000 file is truncated")
    right, bottom, left, top = struct.unpack(">4I", stream[4:20])
    bands, depth = struct.unpack(">HB", stream[36:39])
    check_size(right - left, bottom - top, bands)
    signed, bits = depth >> 7, (depth & 127) + 1
    has_alpha = b"cdef" in boxes and bands in (2, 4)
    if bits <= 8 and not signed and (bands in (1, 3) or has_alpha):
        raster = read_common(source, stored)
    else:
        pixels = np.atleast_3d(imagecodecs.jpeg2k_decode(data))
        white = None if signed or bits in (8, 16) else 2**bits - 1
        usual = bands in (1, 3) or has_alpha
        raster = Raster.ordinary(pixels, white) if usual else Raster(pixels, white=white)
    if not (source.sidecars.paths or any(mark in boxes for mark in _GEO_MARKS)):
        return raster
    from . import gdal

    with gdal.opened(source, "JP2OpenJPEG") as dataset:
        return gdal.described(raster, dataset, source)
