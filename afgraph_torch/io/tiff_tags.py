"""The TIFF tags that place an image on a map, and those by which labels keep its pixel size."""

import io
import unicodedata
from typing import Any

import tifffile
from tifffile import RESUNIT

from .calibration import RESOLUTION_UNITS
from .raster import Georeference, PixelSize

Tag = tuple[int, int, int, Any, bool]  # as tifffile writes them

NODATA_TAG, _METADATA_TAG, _GEO_TEXT_TAG = 42113, 42112, 34737
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, _GEO_TEXT_TAG, 50844)
GDAL_TAGS = (*_GEO_TAGS, _METADATA_TAG, NODATA_TAG)


def imagej_text(name: str) -> str:
    """Escape what is not ASCII, as ImageJ does."""
    return "".join(x if x.isascii() else f"\\u{ord(x):04X}" for x in name)


def size_options(size: PixelSize | None, description: str) -> dict[str, Any]:
    """Spell a pixel size for `tifffile.imwrite`.

    A unit that TIFF lacks goes in the description, as in ImageJ.
    """
    if size is None:
        return {"description": description}
    unit = next(
        (code for code, name in RESOLUTION_UNITS.items() if name == size.unit), RESUNIT.NONE
    )
    if size.unit and unit == RESUNIT.NONE:
        description = f"ImageJ=1.11a\nunit={imagej_text(size.unit)}\n{description}\n"
    return {"description": description, "resolution": size[:2], "resolutionunit": unit}


def geo_tags(georeference: Georeference | None) -> list[Tag]:
    """Spell a georeference as the TIFF tags that GDAL would write."""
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
