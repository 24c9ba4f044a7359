"""TIFF in all its kinds: photographs, GDAL's rasters, and ImageJ's and OME's channels."""

import math
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .pillow import raster_to_srgb, read_common
from .raster import Raster, check_size, colour_roles, white_of
from .sidecars import PictureFile
from .tiff_tags import GDAL_TAGS, pixel_size, text_patches

PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_FEW_PAGES = 64  # a mask lies among a raster's overviews, and not behind a film


def read_tiff(source: PictureFile, stored: bool = False) -> Raster:
    """The first frame, with all its samples and channels as bands; see `read_raster`."""
    source.file.seek(0)
    with tifffile.TiffFile(source.file) as tiff:
        if not tiff.pages:
            raise ValueError("the TIFF is truncated or holds no picture")
        page = tiff.pages.first
        _check_page(page, 1)
        if is_for_gdal(tiff) or source.sidecars.paths:
            raster = _by_gdal(source, tiff)
        elif shown := _by_pillow(source.file, page, stored):
            return shown.noted(pixel_size=pixel_size(tiff), unread_frames=first_frame(tiff)[1])
        else:
            raster = _by_tifffile(tiff)
        raster = (raster if stored else as_shown(raster, page)).noted(pixel_size=pixel_size(tiff))
        # GDAL ignores the orientation, and a georeference counts on that.
        placed = raster.origin.georeference is not None
        return raster.upright(None if placed else page.tags.valueof("Orientation"))


def is_for_gdal(tiff: Any) -> bool:
    """Whether the file has a georeference, a mask, nodata, empty tiles or LERC."""
    page = tiff.pages.first
    if page.compression == COMPRESSION.LERC or any(code in page.tags for code in GDAL_TAGS):
        return True
    if has_channels(tiff):
        return False
    later = (tiff.pages.get(number) for number in range(1, min(len(tiff.pages), _FEW_PAGES)))
    return 0 in page.databytecounts or any(each.is_mask for each in later)


def has_channels(tiff: Any) -> bool:
    """Whether its pages may be one picture's channels, which GDAL would take for frames."""
    return bool(tiff.is_imagej or tiff.is_ome or tiff.is_lsm)


def _by_gdal(source: PictureFile, tiff: Any) -> Raster:
    from . import gdal

    with gdal.opened(source, "GTiff", text_patches(tiff)) as dataset:
        gdal.check_dataset(dataset)
        if has_channels(tiff):
            raster = _by_tifffile(tiff)
        else:
            unread = max(len(dataset.subdatasets) - 1, 0)
            raster = gdal.read_bands(dataset).noted(unread_frames=unread)
        return gdal.described(raster, dataset, source)


def _by_tifffile(tiff: Any) -> Raster:
    page, (channels, unread) = tiff.pages.first, first_frame(tiff)
    _check_page(page, len(channels))
    pixels = _read_channels(tiff, channels)
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"its values are {pixels.dtype}; save their magnitude")
    return Raster(pixels, *roles_of(page, pixels.shape[2])).noted(unread_frames=unread)


def _check_page(page: Any, channels: int) -> None:
    bands = page.samplesperpixel * page.imagedepth
    check_size(page.imagewidth, page.imagelength, bands * channels)
    if page.is_tiled:  # a tile may claim more than its picture
        check_size(page.tilewidth, page.tilelength, page.samplesperpixel * page.tiledepth)


def first_frame(tiff: Any) -> tuple[range, int]:
    """The places in the first series of the first frame's channels; and how many frames follow."""
    series, page = tiff.series[0], tiff.pages.first
    sizes = list(zip(series.axes, series.shape, strict=True))
    frames = math.prod(size for axis, size in sizes if axis not in "CYXS")
    others = sum(not (x.keyframe.is_reduced or x.keyframe.is_mask) for x in tiff.series[1:])
    across_pages = "C" in series.axes and series.size > page.size and series.axes[-1] != "C"
    if not across_pages:
        return range(1), frames - 1 + others
    place = series.axes.index("C")
    stride = math.prod(series.shape[place + 1 :]) // page.size
    channels = range(0, series.shape[place] * stride, stride) if stride else range(1)
    return channels, frames - 1 + others


def _by_pillow(file: BinaryIO, page: Any, stored: bool) -> Raster | None:
    """Pillow knows CMYK, Lab, YCbCr and the fax codes, though not every compression."""
    bilevel = page.bitspersample == page.samplesperpixel == 1
    if page.photometric in PLAIN and not (bilevel or page.compression == COMPRESSION.OJPEG):
        return None
    try:
        raster = read_common(PictureFile(file))
    except (OSError, ValueError):
        decodes_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression != 1
        if page.photometric in PLAIN or decodes_to_rgb:
            return None
        kind = getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"this {kind} TIFF cannot be decoded; save it as RGB") from None
    inverted = stored and page.photometric == PHOTOMETRIC.MINISWHITE
    return replace(raster, pixels=~raster.pixels) if inverted else raster


def _read_channels(tiff: Any, channels: range) -> np.ndarray:
    """`(H, W, C)`. Only those pages are decoded."""
    series, first, planes = tiff.series[0], tiff.pages.first, []
    for place in channels:
        if place and series.dataoffset is not None:  # ImageJ lists only one page of a large file
            tiff.filehandle.seek(series.dataoffset + place * first.nbytes)
            plane = tiff.filehandle.read_array(tiff.byteorder + first.dtype.char, first.size)
        elif (page := series[place] if place else first) is None:
            raise ValueError("some of its channels are in other files, which are missing")
        else:
            _check_page(page.keyframe, len(channels))
            plane = page.asarray(maxworkers=1)
        apart, _, height, width, together = first.shaped
        samples = plane.reshape(apart, -1, height, width, together)[:, 0]
        planes.append(np.moveaxis(samples, 0, -1).reshape(height, width, -1))
    return planes[0] if len(planes) == 1 else np.concatenate(planes, -1)


def roles_of(page: Any, count: int) -> tuple[tuple[int, ...] | None, int | None]:
    """An extra sample is transparency only where the file says so."""
    if count != page.samplesperpixel:  # channels, from several pages
        return None, None
    first_extra = count - len(page.extrasamples)
    alphas = (first_extra + n for n, kind in enumerate(page.extrasamples) if kind in _ALPHAS)
    is_rgb = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and count >= 3
    return colour_roles(count, (0, 1, 2) if is_rgb else None, next(alphas, None))


def as_shown(raster: Raster, page: Any) -> Raster:
    """From stored values to sRGB or grey that rises with brightness, with plain alpha."""
    pixels, bits = raster.pixels, int(np.max(page.bitspersample))
    if page.photometric == PHOTOMETRIC.PALETTE and pixels.shape[2] == page.samplesperpixel:
        return raster_to_srgb(_painted(raster, page.colormap), page.iccprofile)
    white = 2**bits - 1 if pixels.dtype.kind == "u" and bits < 8 * pixels.itemsize else None
    top = white or white_of(pixels.dtype)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        grey = pixels[..., 0]
        pixels[..., 0] = ~grey if pixels.dtype.kind in "bi" else pixels.dtype.type(top) - grey
    if raster.alpha is not None and EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
        _divide_by_alpha(pixels, raster.alpha, top)
    return raster_to_srgb(replace(raster, white=white), page.iccprofile)


def _painted(indices: Raster, colormap: np.ndarray) -> Raster:
    palette = (colormap.T >> (8 if colormap.max() > 255 else 0)).astype(np.uint8)
    pixels = palette[indices.pixels[..., 0].astype(np.intp)]
    if indices.alpha == 1:
        alpha = indices.pixels[..., 1] >> 8 * (indices.pixels.itemsize - 1)
        pixels = np.dstack([pixels, alpha.astype(np.uint8)])
    kept = indices.kept if indices.missing is None else ~indices.missing[..., 0]
    return replace(Raster.ordinary(pixels), kept=kept, origin=indices.origin)


def _divide_by_alpha(pixels: np.ndarray, alpha: int, white: float) -> None:
    opacity = pixels[..., alpha] / np.float32(white)
    for band in set(range(pixels.shape[2])) - {alpha}:
        plain = pixels[..., band] / np.where(opacity > 0, opacity, 1)
        pixels[..., band] = plain if pixels.dtype.kind == "f" else np.rint(plain).clip(None, white)
