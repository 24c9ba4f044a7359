"""Whether a TIFF holds the frames that its header claims."""

import math
import re
import struct
from contextlib import suppress
from typing import Any

from .raster import check_frame_count


def check_claimed_planes(tiff: Any) -> None:
    """Refuse a header that claims far more planes than fit, before tifffile lists them all."""
    page, claims = tiff.pages.first, [_imagej_planes(tiff)]
    for element in re.findall(r"<(?:\w+:)?Pixels\b[^>]*", tiff.ome_metadata or ""):
        claims.append(math.prod(map(int, re.findall(r"""\bSize[TZC]=["'](\d+)""", element))))
    if shape := re.search(r"shape\W+([\d, ]+)", page.shaped_description or ""):
        claims.append(math.prod(map(int, re.findall(r"\d+", shape[1]))) // max(page.size, 1))
    if tiff.is_micromanager:
        with suppress(ValueError, TypeError, KeyError):
            summary = tiff.micromanager_metadata["Summary"]
            names = "Frames", "Slices", "Channels", "Positions"
            claims.append(math.prod(int(summary.get(name, 1)) for name in names))
    check_frame_count(max(claims), tiff.filehandle.size)


def is_cut_off(tiff: Any, series: Any) -> bool:
    """Whether the file ends before its last frame does, as an unfinished copy would."""
    size, pages, first = tiff.filehandle.size, tiff.pages, series.keyframe
    if first.is_contiguous and len(series.pages) == 1:  # the further planes follow the first
        planes = max(series.size // max(first.size, 1), _imagej_planes(tiff))
        if first.dataoffsets[0] + planes * first.nbytes > size:
            return True
    if tiff.is_ndpi or tiff.is_lsm or tiff.is_scanimage:  # their offsets break the standard
        return False
    try:
        last = pages.get(len(pages) - 1, aspage=True, cache=False)
        tiff.filehandle.seek(pages.next_page_offset)
        pointer = tiff.filehandle.read(tiff.tiff.offsetsize)
        (following,) = struct.unpack(tiff.tiff.offsetformat, pointer)
    except (ValueError, IndexError, TypeError, RuntimeError, struct.error):
        return True
    ends = map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))
    is_short = len(pages) > 1 and max(ends, default=0) > size
    return bool(following > size - len(last.tags) * tiff.tiff.tagsize or is_short)


def _imagej_planes(tiff: Any) -> int:
    stated = tiff.imagej_metadata or {}
    if tiff.is_ome or tiff.is_micromanager:  # which may spread its planes over several files
        return 1
    with suppress(ValueError, TypeError):
        frames, slices, images = (int(stated.get(x, 1)) for x in ("frames", "slices", "images"))
        channels = 1 if tiff.pages.first.samplesperpixel > 1 else int(stated.get("channels", 1))
        return max(frames * slices * channels, images if channels == 1 == frames * slices else 1)
    return 1
