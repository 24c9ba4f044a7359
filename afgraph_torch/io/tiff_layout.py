"""Which pages of a TIFF make up its main image: the series, its pyramid and its channels."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION

from .sidecars import SourceFile, read_text
from .tiff_tags import GDAL_TAGS

_ASSOCIATED_IMAGE = re.compile(r"(thumbnail|label|macro|map|overview|preview)( ?image)?", re.I)
_OME_METADATA_FILE = re.compile(r'<(?:\w+:)?BinaryOnly[^>]*\bMetadataFile="([^"]+)"')
_OME_OWN_UUID = re.compile(r'(<(?:\w+:)?OME\b[^>]*?)\sUUID="[^"]*"')
_FORMATS_WITH_SERIES = ("imagej", "ome", "lsm", "svs", "scn", "qpi", "ndpi", "philips")
_FEW_PAGES = 64  # a mask lies among a raster's overviews, and not behind a long stack
_THUMBNAIL_SIDE, _THUMBNAIL_REDUCTION = 1024, 4  # at most this long, and this many times smaller


class Plane(NamedTuple):
    """One channel's page.

    Attributes:
        shift: bytes from the page's data to this plane's. ImageJ lists only the first page of a
            large stack, and the other planes follow it in the file.
    """

    page: Any
    shift: int = 0


class TiffLayout:
    """The main image of an open TIFF, from its headers alone.

    Args:
        bands: the highest band number that the user asks for. If the image has only one band, a
            higher number makes the pages of a plain stack its bands.

    Attributes:
        page: the header that describes the image's first channel at full resolution.
        sizes: the height and width of each level of the pyramid, from the largest.
        unread_frames: how many further frames, slices or images the file holds.
    """

    def __init__(self, tiff: Any, bands: int = 1) -> None:
        if not tiff.pages:
            raise ValueError("the TIFF is truncated or holds no image")
        self.tiff = tiff
        candidates = [x for x in tiff.series if _places_in(tiff, x)] or tiff.series
        self._series = series = _main_series(tiff, candidates)
        self.page = series.keyframe
        self.sizes = [(x.keyframe.imagelength, x.keyframe.imagewidth) for x in series.levels]
        others = [x for x in candidates if x is not series and not _is_associated(tiff, x, series)]
        self._frames = _frames_of(tiff, series)
        self._places, frames = self._frames[0].tolist(), len(self._frames) * self.page.imagedepth
        self._further_series: list[Any] = []
        is_one_band = len(self._places) == self.page.samplesperpixel == 1
        alike = [x for x in others if (x.shape, x.dtype) == (self.page.shape, series.dtype)]
        self.pages_are_bands = bands > 1 and is_one_band and _is_plain_stack(series)
        if self.pages_are_bands:
            self._places, frames = list(range(min(frames, bands))), 1
            self._frames = np.array([self._places])
            self._further_series = alike[: bands - len(self._places)]
            others = [x for x in others if not any(x is each for each in alike)]
        self.unread_frames = frames - 1 + len(others)
        # A stack that was written page by page may list each frame as a series of its own.
        is_one_page = self._frames.size == 1 and not self.pages_are_bands
        self._later_frames = alike if is_one_page and series.kind in ("shaped", "generic") else []

    @property
    def frame_axes(self) -> dict[str, int]:
        """The length of each axis of its frames, in their order. "I" counts plain pages."""
        axes, shape = _page_axes(self._series)
        named = [(x, n) for x, n in zip(axes, shape, strict=True) if x != "C" and n > 1]
        count = len(self._frames) + len(self._later_frames)
        if len(named) > 2:
            raise ValueError(f"its frames have the axes {axes}; save it with only time and depth")
        if count != math.prod(length for _, length in named):
            return {"I": count}
        if len(named) < 2:
            return {axis if axis in "TZ" else "I": length for axis, length in named}
        free = iter([axis for axis in "TZ" if axis not in axes])
        return {axis if axis in "TZ" else next(free): length for axis, length in named}

    @property
    def series_number(self) -> int:
        return next(n for n, each in enumerate(self.tiff.series) if each is self._series)

    @property
    def is_first_page(self) -> bool:
        """Whether the image is just the first page, which is all that Pillow and GDAL read."""
        alone = len(self._places) == 1 and not self._further_series
        return alone and self.page.offset == self.tiff.pages.first.offset

    @property
    def has_own_format(self) -> bool:
        """Whether only tifffile knows its channels or its pyramid."""
        named = any(getattr(self.tiff, f"is_{name}", False) for name in _FORMATS_WITH_SERIES)
        return named or not self.is_first_page

    @property
    def has_gdal_metadata(self) -> bool:
        """Whether the file has a georeference, a mask, nodata or LERC compression."""
        first, pages = self.tiff.pages.first, self.tiff.pages
        if first.compression == COMPRESSION.LERC or any(code in first.tags for code in GDAL_TAGS):
            return True
        later = map(pages.get, range(1, min(len(pages), _FEW_PAGES)))
        return not self.has_own_format and any(each.is_mask for each in later)

    @property
    def other_files(self) -> tuple[str, ...]:
        """The paths of the further files that hold some of its channels."""
        files = (plane.page.parent for plane in self.planes())
        return tuple(dict.fromkeys(x.filehandle.path for x in files if x is not self.tiff))

    def planes(self, level: int = 0, frame: int = 0) -> list[Plane]:
        """The channels of one frame, at one level of the pyramid."""
        if frame and self._later_frames:
            return [Plane(self._later_frames[frame - 1].levels[level][0])]
        series, places = self._series.levels[level], self._frames[frame].tolist()
        if len(series.pages) == 1:
            return [
                *(Plane(series[0], place * series.keyframe.nbytes) for place in places),
                *(Plane(each.levels[level][0]) for each in self._further_series),
            ]
        pages = [series[place] for place in places]
        if any(page is None for page in pages):
            raise ValueError("some of its channels are in other files, which are missing")
        return list(map(Plane, pages))


@contextmanager
def open_tiff(source: SourceFile, bands: int = 1) -> Iterator[TiffLayout]:
    source.file.seek(0)
    with tifffile.TiffFile(source.file) as tiff:
        metadata = _ome_metadata_elsewhere(tiff, source.file)
        if metadata is None:
            yield TiffLayout(tiff, bands)
            return
    source.file.seek(0)
    with tifffile.TiffFile(source.file, omexml=metadata) as tiff:
        yield TiffLayout(tiff, bands)


def _ome_metadata_elsewhere(tiff: Any, file: BinaryIO) -> str | None:
    """A multi-file OME-TIFF may keep its XML in a companion file, or in just one of its TIFFs."""
    found = _OME_METADATA_FILE.search(tiff.pages.first.description) if tiff.pages else None
    if found is None or not isinstance(name := getattr(file, "name", None), str):
        return None
    path = os.path.join(os.path.dirname(name), os.path.basename(found[1]))
    with suppress(OSError, ValueError):
        is_tiff = path.lower().endswith((".tif", ".tiff", ".tf8", ".btf"))
        text = tifffile.tiffcomment(path) if is_tiff else read_text(path)
        # Without the other file's identity, tifffile knows this one by its name.
        return _OME_OWN_UUID.sub(r"\1", text or "", count=1)
    return None


def _area(series: Any) -> int:
    return int(series.keyframe.imagelength * series.keyframe.imagewidth)


def _main_series(tiff: Any, candidates: list[Any]) -> Any:
    """The first series that is not an overview of the largest."""
    largest = max(candidates, key=lambda each: (not _is_marked(tiff, each), _area(each)))
    is_slide = len(largest.levels) > 1 or largest.keyframe.is_tiled

    def is_overview(series: Any) -> bool:
        small = is_slide and 4 * _area(series) <= _area(largest)
        return (small and len(series.levels) == 1) or _is_associated(tiff, series, largest)

    return next(each for each in candidates if each is largest or not is_overview(each))


def _is_associated(tiff: Any, series: Any, main: Any) -> bool:
    """Whether it is a thumbnail, a mask or a photograph of the glass slide, and so no frame."""
    (height, width), (full_height, full_width) = (
        (each.keyframe.imagelength, each.keyframe.imagewidth) for each in (series, main)
    )
    is_thumbnail = (
        max(height, width) <= _THUMBNAIL_SIDE
        and _THUMBNAIL_REDUCTION * width <= full_width
        and abs(height * full_width - width * full_height) <= full_width + full_height
    )
    return is_thumbnail or _is_marked(tiff, series)


def _is_marked(tiff: Any, series: Any) -> bool:
    """Whether the file itself says that the series is not a main image."""
    page = series.keyframe
    if page.is_reduced or page.is_mask or _ASSOCIATED_IMAGE.fullmatch(series.name or ""):
        return True
    if series.kind == "ndpi":  # a negative magnification marks the macro image and the map
        return bool(page.tags.valueof(65421, 1) < 0)
    return series.kind == "scn" and page.index in _leica_overview_pages(tiff)


def _leica_overview_pages(tiff: Any) -> set[int]:
    """In a Leica file, the overview is the image whose view is the whole glass slide."""
    from xml.etree import ElementTree

    pages = set()
    for collection in ElementTree.fromstring(tiff.pages.first.description).iterfind(
        "{*}collection"
    ):
        for image in collection.iterfind("{*}image"):
            view = image.find("{*}view")
            sides = ("sizeX", "sizeY")
            if view is not None and all(view.get(side) == collection.get(side) for side in sides):
                pages |= {int(x.get("ifd", -1)) for x in image.iterfind("{*}pixels/{*}dimension")}
    return pages


def _page_axes(series: Any) -> tuple[str, tuple[int, ...]]:
    """The names and lengths of the axes that run across pages, and not within one."""
    count, axes = series.size // series.keyframe.size, 0
    while math.prod(series.shape[:axes]) < count:
        axes += 1
    return series.axes[:axes], tuple(series.shape[:axes])


def _places_in(tiff: Any, series: Any) -> list[int]:
    """The places in the series of the planes that this file holds itself."""
    if series.kind != "ome":
        return list(range(series.size // max(series.keyframe.size, 1)))
    return [n for n, page in enumerate(series.pages) if page is not None and page.parent is tiff]


def _frames_of(tiff: Any, series: Any) -> np.ndarray:
    """`(frames, channels)`: where in the series the planes of this file's frames are."""
    (axes, shape), own = _page_axes(series), _places_in(tiff, series) or [0]
    frames = np.arange(math.prod(shape)).reshape(shape)
    frames = np.moveaxis(frames, axes.index("C"), -1) if "C" in axes else frames[..., None]
    frames = frames.reshape(-1, frames.shape[-1])
    if series.kind == "imagej" and not axes:  # a plain stack may state only its number of images
        return np.arange(max(int(tiff.imagej_metadata.get("images", 1)), 1))[:, None]
    return np.asarray(frames[np.isin(frames, own).any(1)])


def _is_plain_stack(series: Any) -> bool:
    """Whether nothing says that its pages are times or depths. ImageJ calls any pages slices."""
    axes = set(_page_axes(series)[0])
    return axes <= set("IQ") or (series.kind == "imagej" and axes == {"Z"})
