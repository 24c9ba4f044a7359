"""The TIFF tags that say where an image lies and how large its pixels are."""

import io
import math
import re
import unicodedata
from contextlib import suppress
from typing import Any, NamedTuple

import tifffile
from tifffile import RESUNIT

from .raster import Georeference, PixelSize

Tag = tuple[int, int, int, Any, bool]  # as tifffile writes them

NODATA_TAG, _METADATA_TAG, _GEO_TEXT_TAG = 42113, 42112, 34737
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, _GEO_TEXT_TAG, 50844)
GDAL_TAGS = (*_GEO_TAGS, _METADATA_TAG, NODATA_TAG)

_UNITS = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm"}
_MICRONS = {"m": 1e6, "cm": 1e4, "mm": 1e3, "nm": 1e-3, "pm": 1e-6, "\u00c5": 1e-4}


def pixel_size(tiff: Any, page: Any, series: int = 0) -> PixelSize | None:
    """From OME's or Aperio's description, or else from the resolution, in ImageJ's unit if any.

    Args:
        page: the image's own, and `series` its number in the file.
    """
    description = tiff.ome_metadata or page.description
    images = re.split(r"<(?:\w+:)?Pixels\b", description)[1:] or [description]
    try:
        if sides := _described_microns(images[min(series, len(images) - 1)]):
            size = PixelSize(1 / sides[0], 1 / sides[-1], "micron")
        else:
            unit = (tiff.imagej_metadata or {}).get("unit") or _UNITS.get(page.resolutionunit, "")
            size = PixelSize(page.resolution[0], page.resolution[1], str(unit))
    except (ValueError, TypeError, ZeroDivisionError):
        return None
    stated = "XResolution" in page.tags or size.unit == "micron"
    sound = all(0 < each < math.inf for each in size[:2])
    return size if stated and sound and size != (1, 1, "") else None


class Spacing(NamedTuple):
    """Of a stack: from slice to slice in its pixel size's unit, and from frame to frame."""

    depth: float | None = None
    interval: float | None = None
    time_unit: str = "s"


def stack_spacing(tiff: Any, series: int) -> Spacing:
    """As OME's or ImageJ's description states it."""
    with suppress(ValueError, TypeError, IndexError):
        if tiff.ome_metadata:
            element = re.findall(r"<(?:\w+:)?Pixels\b[^>]*", tiff.ome_metadata)[series]
            stated = dict(re.findall(r'(\w+)="([^"]*)"', element))
            microns = _MICRONS.get(stated.get("PhysicalSizeZUnit", ""), 1)
            depth, interval = (float(stated.get(x, 0)) for x in ("PhysicalSizeZ", "TimeIncrement"))
            return Spacing(
                depth * microns or None, interval or None, stated.get("TimeIncrementUnit", "s")
            )
        stated = tiff.imagej_metadata or {}
        depth, interval = (abs(float(stated.get(x, 0))) for x in ("spacing", "finterval"))
        return Spacing(depth or None, interval or None, str(stated.get("tunit", "s")))
    return Spacing()


def imagej_text(name: str) -> str:
    """With ImageJ's escapes for what is not ASCII."""
    return "".join(x if x.isascii() else f"\\u{ord(x):04X}" for x in name)


def _described_microns(description: str) -> list[float]:
    units = dict(re.findall(r'PhysicalSize([XY])Unit="([^"]+)"', description)[::-1])
    sizes = dict(re.findall(r'PhysicalSize([XY])="([^"]+)"', description)[::-1])
    found = [float(sizes[axis]) * _MICRONS.get(units.get(axis, ""), 1) for axis in sorted(sizes)]
    return found or [float(each) for each in re.findall(r"\|MPP = ([\d.]+)", description)]


def size_options(size: PixelSize | None, description: str) -> dict[str, Any]:
    """For `tifffile.imwrite`. A unit that TIFF lacks goes in the description, as in ImageJ."""
    if size is None:
        return {"description": description}
    unit = next((code for code, name in _UNITS.items() if name == size.unit), RESUNIT.NONE)
    if size.unit and unit == RESUNIT.NONE:
        description = f"ImageJ=1.11a\nunit={imagej_text(size.unit)}\n{description}\n"
    return {"description": description, "resolution": size[:2], "resolutionunit": unit}


def geo_tags(georeference: Georeference | None) -> list[Tag]:
    """As GDAL would write them."""
    if georeference is None:
        return []
    from .gdal import placed_stub

    with tifffile.TiffFile(io.BytesIO(placed_stub(georeference))) as tiff:
        return own_geo_tags(tiff)


def own_geo_tags(tiff: Any) -> list[Tag]:
    tags = filter(None, map(tiff.pages.first.tags.get, _GEO_TAGS))
    return [
        (
            x.code,
            int(x.dtype),
            x.count,
            _bytes(tiff, x) if x.code == _GEO_TEXT_TAG else x.value,
            True,
        )
        for x in tags
    ]


def text_patches(tiff: Any) -> dict[int, bytes]:
    """Stand-ins of the same length for names in a code page, which rasterio cannot decode."""
    patches = {}
    for tag in filter(None, map(tiff.pages.first.tags.get, (_GEO_TEXT_TAG, _METADATA_TAG))):
        text = _bytes(tiff, tag)
        if text.decode(errors="ignore").encode() != text:
            letters = (unicodedata.normalize("NFKD", each)[0] for each in text.decode("latin-1"))
            patches[tag.valueoffset] = "".join(letters).encode("ascii", "replace")
    return patches


def _bytes(tiff: Any, tag: Any) -> bytes:
    tiff.filehandle.seek(tag.valueoffset)
    return bytes(tiff.filehandle.read(tag.valuebytecount))
