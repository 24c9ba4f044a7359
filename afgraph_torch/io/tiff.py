"""TIFF in all its kinds: photographs, GDAL's rasters, and ImageJ's and OME's channels."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .pillow import raster_to_srgb, read_common
from .raster import Origin, Raster, Tag, check_size, white_of

NODATA_TAG = 42113

_GDAL_METADATA_TAG = 42112
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_ROLE = re.compile(r'<Item(?=[^>]*role="colorinterp")[^>]*sample="(\d+)"[^>]*>\s*(\w+)')


def read_tiff(file: BinaryIO) -> Raster:
    """The first frame, with all its samples and channels as bands."""
    with tifffile.TiffFile(file) as tiff:
        if not tiff.pages:
            raise ValueError("the TIFF is truncated or holds no picture")
        page = tiff.pages.first
        _check_page(page, 1)
        channels, unread = _first_frame(tiff)
        _check_page(page, len(channels))
        raster, geo = _by_pillow(file, page), georeference(page)
        if raster is None:
            raster = _described(_read_channels(tiff, channels), page)
            if (own := _own_mask(tiff)) is not None:
                raster = replace(raster, kept=own if raster.kept is None else own & raster.kept)
            raster = raster_to_srgb(raster, page.iccprofile)
            # GDAL ignores the orientation, and a georeference counts on that.
            raster = raster.upright(None if geo else page.tags.valueof("Orientation"))
        else:
            raster = replace(raster, nodata=nodata_of(page))
        return raster.noted(georeference=geo, unread_frames=unread)


def georeference(page: Any) -> tuple[Tag, ...]:
    tags = filter(None, map(page.tags.get, _GEO_TAGS))
    return tuple((tag.code, int(tag.dtype), tag.count, tag.value) for tag in tags)


def nodata_of(page: Any) -> float | None:
    with suppress(ValueError):
        return float(str(page.tags.valueof(NODATA_TAG)).replace(",", "."))
    return None


def _check_page(page: Any, channels: int) -> None:
    bands = page.samplesperpixel * page.imagedepth
    check_size(page.imagewidth, page.imagelength, bands * channels)
    if page.is_tiled:  # a tile may claim more than its picture
        check_size(page.tilewidth, page.tilelength, page.samplesperpixel * page.tiledepth)


def _first_frame(tiff: Any) -> tuple[range, int]:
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


def _by_pillow(file: BinaryIO, page: Any) -> Raster | None:
    """Pillow knows CMYK, Lab, YCbCr and the fax codes, though not every compression."""
    bilevel = page.bitspersample == page.samplesperpixel == 1
    if page.photometric in _PLAIN and not (bilevel or page.compression == COMPRESSION.OJPEG):
        return None
    try:
        return read_common(file)
    except (OSError, ValueError):
        decodes_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression != 1
        if page.photometric in _PLAIN or decodes_to_rgb:
            return None
        kind = getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"this {kind} TIFF cannot be decoded; save it as RGB") from None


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


def _described(pixels: np.ndarray, page: Any) -> Raster:
    """With the role of each band, as far as the file states it."""
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"its values are {pixels.dtype}; save their magnitude")
    nodata, bits, count = nodata_of(page), int(np.max(page.bitspersample)), pixels.shape[2]
    if page.photometric == PHOTOMETRIC.PALETTE and count == page.samplesperpixel:
        return _painted(pixels, page, nodata)
    colours, alpha = _roles(page, count)
    white = 2**bits - 1 if pixels.dtype.kind == "u" and bits < 8 * pixels.itemsize else None
    premultiplied = alpha is not None and EXTRASAMPLE.ASSOCALPHA in page.extrasamples
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        top = pixels.dtype.type(0 if pixels.dtype.kind == "i" else white or white_of(pixels.dtype))
        pixels[..., 0] = ~pixels[..., 0] if pixels.dtype.kind in "bi" else top - pixels[..., 0]
        nodata = None if nodata is None else float(top) - nodata - (pixels.dtype.kind == "i")
    if alpha is not None and premultiplied:
        _divide_by_alpha(pixels, alpha, white or white_of(pixels.dtype))
    usual = colours in ((0,), (0, 1, 2)) and count == len(colours) + (alpha is not None)
    revised = not usual or pixels.dtype.kind == "i" or premultiplied
    return Raster(pixels, colours, alpha, white, nodata, origin=Origin(revised=revised))


def _roles(page: Any, count: int) -> tuple[tuple[int, ...] | None, int | None]:
    """An extra sample is transparency only where the file says so."""
    if count != page.samplesperpixel:  # channels, from several pages
        return None, None
    first_extra = count - len(page.extrasamples)
    alphas = [first_extra + n for n, kind in enumerate(page.extrasamples) if kind in _ALPHAS]
    stated = _ROLE.findall(str(page.tags.valueof(_GDAL_METADATA_TAG)))
    roles = {role.lower(): int(band) for band, role in stated if int(band) < count}
    alpha = alphas[0] if alphas else roles.get("alpha")
    if {"red", "green", "blue"} <= roles.keys():
        return (roles["red"], roles["green"], roles["blue"]), alpha
    if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and count >= 3:
        return (0, 1, 2), alpha
    return (0,) if count - (alpha is not None) == 1 else None, alpha


def _painted(indices: np.ndarray, page: Any, nodata: float | None) -> Raster:
    palette = (page.colormap.T >> 8).astype(np.uint8)
    pixels = palette[indices[..., 0].astype(np.intp)]
    if _roles(page, indices.shape[2])[1] == 1:
        pixels = np.dstack([pixels, indices[..., 1] >> 8 * (indices.itemsize - 1)]).astype(np.uint8)
    if nodata is None:
        return Raster.ordinary(pixels)
    return replace(Raster.ordinary(pixels), kept=indices[..., 0] != nodata)


def _divide_by_alpha(pixels: np.ndarray, alpha: int, white: float) -> None:
    opacity = pixels[..., alpha] / np.float32(white)
    for band in set(range(pixels.shape[2])) - {alpha}:
        plain = pixels[..., band] / np.where(opacity > 0, opacity, 1)
        pixels[..., band] = plain if pixels.dtype.kind == "f" else np.rint(plain).clip(None, white)


def _own_mask(tiff: Any) -> np.ndarray | None:
    """GDAL keeps a mask on the page after its picture."""
    first = tiff.pages.first
    with suppress(IndexError):
        page = tiff.pages[1].aspage()
        if page.is_mask and page.shape == (first.imagelength, first.imagewidth):
            _check_page(page, 1)
            kept: np.ndarray = page.asarray() != 0
            return kept
    return None
