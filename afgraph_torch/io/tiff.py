"""TIFF in all its kinds: photographs, GDAL's rasters, and ImageJ's and OME's channels."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .calibration import calibrated_values, pixel_size
from .pillow import raster_to_srgb, read_common
from .raster import Raster, check_size, colour_roles, white_of
from .sidecars import SourceFile
from .tiff_layout import TiffLayout, open_tiff
from .tiff_segments import TiffSegments, holds_ycbcr_jpeg_2000
from .tiff_tags import text_patches

_PLAIN = (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def read_tiff(
    source: SourceFile, stored: bool = False, bands: int = 1, axes: str | None = None
) -> Raster:
    """The first frame, with all its samples and channels as bands; see `read_raster`."""
    with open_tiff(source, bands, axes) as layout:
        page, size = layout.page, pixel_size(layout.tiff, layout.page, layout.series_number)
        _check_page(page, 1)
        if layout.array_axes:
            return read_tiff_frame(layout, stored=stored).noted(pixel_size=size)
        if layout.has_gdal_metadata or source.sidecars.paths:
            raster = _by_gdal(source, layout, stored)
        elif _needs_pillow(layout) and (shown := _by_pillow(source.file, page, stored)):
            return shown.noted(pixel_size=size, unread_frames=layout.unread_frames)
        else:
            raster = _by_tifffile(layout, stored)
        raster = interpreted(raster, page, stored).noted(pixel_size=size, notes=notes_of(layout))
        # GDAL ignores the orientation, and a georeference counts on that.
        placed = raster.origin.georeference is not None
        return raster.upright(None if placed else page.tags.valueof("Orientation"))


def _by_gdal(source: SourceFile, layout: TiffLayout, stored: bool) -> Raster:
    from . import gdal

    with gdal.opened(source, "GTiff", text_patches(layout.tiff)) as dataset:
        gdal.check_dataset(dataset)
        if layout.has_own_format:
            raster = _by_tifffile(layout, stored)
        else:
            unread = max(len(dataset.subdatasets) - 1, 0)
            raster = gdal.read_bands(dataset).noted(unread_frames=unread)
        # What GDAL knows of the first page does not hold for a series behind it.
        is_same_size = dataset.shape == layout.sizes[0]
        return gdal.described(raster, dataset, source) if is_same_size else raster


def notes_of(layout: TiffLayout) -> tuple[str, ...]:
    """Say what the reader of a file's first frame should know."""
    if not layout.is_cut_off:
        return layout.notes
    return *layout.notes, "the file is cut off, so frames or channels are missing; copy it again"


def read_tiff_frame(
    layout: TiffLayout,
    frame: int = 0,
    level: int = 0,
    position: int = 0,
    stored: bool = False,
    mask: Callable[[Raster], Raster] = lambda raster: raster,
) -> Raster:
    """Read any frame of a stack. `mask` marks the gaps among its stored values."""
    if layout.array_axes:
        planes = layout.array_planes[layout.grids[position].planes[frame]]
        colours = {1: (0,), 3: (0, 1, 2)}.get(len(planes))
        raster = mask(Raster(np.moveaxis(planes, 0, -1), colours))
        return raster.noted(unread_frames=layout.unread_frames, notes=layout.notes)
    if layout.page.imagedepth > 1:
        raise ValueError("its slices are stored as one volume; give --axes, such as ZYX")
    raster = mask(_by_tifffile(layout, stored, frame, level, position))
    return interpreted(raster, layout.page, stored).upright(layout.page.tags.valueof("Orientation"))


def _by_tifffile(
    layout: TiffLayout, stored: bool, frame: int = 0, level: int = 0, position: int = 0
) -> Raster:
    page, planes = layout.page, layout.planes(level, frame, position)
    if not has_plain_colours(page):
        raise ValueError(f"this {colour_model(page)} TIFF cannot be decoded; save it as RGB")
    for plane in planes:
        _check_page(plane.page.keyframe, len(planes))
    whole = np.s_[0 : layout.sizes[level][0], 0 : layout.sizes[level][1]]
    raster = read_window(TiffSegments(planes, cache=False), page, whole)
    raster = replace(raster, kept=None) if stored else raster  # a mask's empty tiles are zeros
    return raster.noted(unread_frames=layout.unread_frames, other_files=layout.other_files)


def read_window(segments: TiffSegments, page: Any, box: tuple[slice, slice]) -> Raster:
    """The stored values. Empty tiles, such as a scanner leaves around the tissue, are masked."""
    pixels = segments.read(box)
    if pixels.dtype.kind not in "biuf":
        raise ValueError(f"its values are {pixels.dtype}; save their magnitude")
    return Raster(pixels, *_roles_of(page, pixels.shape[2]), kept=segments.stored_pixels(box))


def has_plain_colours(page: Any) -> bool:
    """Whether tifffile decodes it to grey, RGB or a palette's indices."""
    decodes_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.NONE
    return bool(page.photometric in _PLAIN or decodes_to_rgb)


def colour_model(page: Any) -> str:
    return str(getattr(page.photometric, "name", page.photometric))


def _check_page(page: Any, channels: int) -> None:
    bands = page.samplesperpixel * page.imagedepth
    check_size(page.imagewidth, page.imagelength, bands * channels)
    if page.is_tiled:  # a tile may claim more than its image
        check_size(page.tilewidth, page.tilelength, page.samplesperpixel * page.tiledepth)


def _needs_pillow(layout: TiffLayout) -> bool:
    """Pillow knows CMYK, Lab, YCbCr and the fax codes, but no slide's layout or compression."""
    page = layout.page
    is_slide = layout.tiff.is_ndpi or holds_ycbcr_jpeg_2000(page) or 0 in page.databytecounts
    is_bilevel = page.bitspersample == page.samplesperpixel == 1
    is_unusual = page.photometric not in _PLAIN or page.compression == COMPRESSION.OJPEG
    return layout.is_first_page and not is_slide and (is_bilevel or is_unusual)


def _by_pillow(file: BinaryIO, page: Any, stored: bool) -> Raster | None:
    """Decode a page by Pillow, or return None if Pillow lacks its compression."""
    try:
        raster = read_common(SourceFile(file))
    except (OSError, ValueError):
        return None
    inverted = stored and page.photometric == PHOTOMETRIC.MINISWHITE
    return replace(raster, pixels=~raster.pixels) if inverted else raster


def _roles_of(page: Any, count: int) -> tuple[tuple[int, ...] | None, int | None]:
    """An extra sample is transparency only where the file says so."""
    if count != page.samplesperpixel:  # channels, from several pages
        return None, None
    first_extra = count - len(page.extrasamples)
    alphas = (first_extra + n for n, kind in enumerate(page.extrasamples) if kind in _ALPHAS)
    is_rgb = page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and count >= 3
    return colour_roles(count, (0, 1, 2) if is_rgb else None, next(alphas, None))


def interpreted(raster: Raster, page: Any, stored: bool) -> Raster:
    """Turn a page's samples into the values that ImageJ measures, or else into what it shows."""
    if stored:
        return replace(raster, pixels=calibrated_values(page.parent, raster.pixels))
    return _as_shown(raster, page)


def _as_shown(raster: Raster, page: Any) -> Raster:
    """Convert stored values to sRGB, or to grey that rises with brightness, with plain alpha."""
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
