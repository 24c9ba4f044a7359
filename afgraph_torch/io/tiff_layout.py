"""Which pages of a TIFF make up its main image: the series, its pyramid and its channels."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION

from .axes import Axes, FrameGrid, frame_grids, relabelled, with_channels_last
from .raster import check_size
from .sidecars import SourceFile, read_text
from .tiff_damage import check_claimed_planes, is_cut_off
from .tiff_tags import GDAL_TAGS

_ASSOCIATED_IMAGE = re.compile(r"(thumbnail|label|macro|map|overview|preview)( ?image)?", re.I)
_OME_METADATA_FILE = re.compile(r'<(?:\w+:)?BinaryOnly[^>]*\bMetadataFile="([^"]+)"')
_OME_OWN_UUID = re.compile(r'(<(?:\w+:)?OME\b[^>]*?)\sUUID="[^"]*"')
_FORMATS_WITH_SERIES = ("imagej", "ome", "lsm", "svs", "scn", "qpi", "ndpi", "philips")
_MULTI_FILE_FORMATS = ("ome", "mmstack")
_FEW_PAGES = 64  # a mask lies among a raster's overviews, and not behind a long stack
_THUMBNAIL_SIDE, _THUMBNAIL_REDUCTION = 1024, 4  # at most this long, and this many times smaller


class PagePlace(NamedTuple):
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
        axes: the user's, in place of what the file says.

    Attributes:
        page: the header that describes the image's first channel at full resolution.
        sizes: the height and width of each level of the pyramid, from the largest.
        grids: the frames of each stage position.
        unread_frames: how many further frames, slices or images the file holds.
        array_axes: the axes of the file's array, if its pages are not the image's planes.
        notes: what was assumed of a single image.
    """

    def __init__(self, tiff: Any, bands: int = 1, axes: str | None = None) -> None:
        if not tiff.pages:
            raise ValueError("the TIFF is truncated or holds no image")
        check_claimed_planes(tiff)
        self.tiff = tiff
        self.notes: tuple[str, ...] = ()
        candidates = [x for x in tiff.series if len(_places_in(tiff, x))] or tiff.series
        self.series = series = _main_series(tiff, candidates)
        self.page = page = series.keyframe
        self.sizes = [(x.keyframe.imagelength, x.keyframe.imagewidth) for x in series.levels]
        others = [x for x in candidates if x is not series and not _is_associated(tiff, x, series)]
        across, present = _page_axes(series), _places_in(tiff, series)
        if series.kind == "imagej" and not across:  # it may state only its number of images
            across = [("I", max(int(tiff.imagej_metadata.get("images", 1)), 1))]
        # A stack that was written page by page may list each frame as a series of its own.
        alike = [x for x in others if (x.shape, x.dtype) == (page.shape, series.dtype)]
        is_in_pieces = not across and alike and series.kind in ("shaped", "generic")
        self._pieces = [series, *alike] if is_in_pieces else []
        across = [("I", len(self._pieces))] if self._pieces else [x for x in across if x[1] > 1]
        self.array_axes: Axes | None = None
        across = self._interpreted(across, axes)
        is_whole = self.array_axes or series.kind not in _MULTI_FILE_FORMATS or not len(present)
        self.grids = frame_grids(across, None if is_whole else present)
        self.frames_elsewhere = not is_whole and len(present) < len(series.pages)
        self.unread_images = len(others) - len(self._pieces[1:])
        planes = self.grids[0].planes
        is_one_band = planes.shape[1] == page.samplesperpixel == 1
        if bands > 1 and is_one_band and axes is None and _is_plain_stack(series, across):
            self.grids = [FrameGrid({}, planes[:bands].T)]
        frames = sum(len(grid.planes) for grid in self.grids)
        depth = 1 if self.array_axes else page.imagedepth
        self.unread_frames = frames * depth - 1 + self.unread_images

    def _interpreted(self, across: Axes, given: str | None) -> Axes:
        """Return the axes that run across planes, by the user's letters if there are any."""
        within = list(zip(self.page.axes, self.page.shape, strict=True))
        if given is not None:
            axes: Axes | None = relabelled(across, within, given)
        elif self.series.kind == "shaped" and (axes := with_channels_last(across, within)):
            self.notes = ("its last axis is read as channels; if it is not, give --axes",)
        else:
            return across
        assert axes is not None
        tail = "".join(letter for letter, _ in axes[-len(within) :]).replace("C", "S")
        if tail == self.page.axes:
            return axes[: -len(within)]
        self.array_axes, self.sizes = axes, [(dict(axes)["Y"], dict(axes)["X"])]
        return [axis for axis in axes if axis[0] not in "YX"]

    @cached_property
    def array_planes(self) -> np.ndarray:
        """`(planes, H, W)` of a file with `array_axes`, which has to be read whole."""
        assert self.array_axes is not None
        letters, shape = zip(*self.array_axes, strict=True)
        height, width = self.sizes[0]
        check_size(width, height, math.prod(shape) // (height * width))
        array = np.stack([each.asarray() for each in self._pieces or [self.series]]).reshape(shape)
        moved = np.moveaxis(array, (letters.index("Y"), letters.index("X")), (-2, -1))
        return moved.reshape(-1, height, width)

    @cached_property
    def is_cut_off(self) -> bool:
        return is_cut_off(self.tiff, self.series)

    @property
    def series_number(self) -> int:
        return next(n for n, each in enumerate(self.tiff.series) if each is self.series)

    @property
    def is_first_page(self) -> bool:
        """Whether the image is just the first page, which is all that Pillow and GDAL read."""
        alone = self.grids[0].planes.shape[1] == 1 and not self.array_axes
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
        files = () if self.array_axes else (plane.page.parent for plane in self.planes())
        return tuple(dict.fromkeys(x.filehandle.path for x in files if x is not self.tiff))

    def planes(self, level: int = 0, frame: int = 0, position: int = 0) -> list[PagePlace]:
        """List the channels of one frame, at one level of the pyramid."""
        series, places = self.series.levels[level], self.grids[position].planes[frame].tolist()
        if self._pieces:
            return [PagePlace(self._pieces[place].levels[level][0]) for place in places]
        if len(series.pages) == 1:
            return [PagePlace(series[0], place * series.keyframe.nbytes) for place in places]
        pages = [series[place] for place in places]
        if any(page is None for page in pages):
            raise ValueError("some of its channels are in other files, which are missing")
        return list(map(PagePlace, pages))


@contextmanager
def open_tiff(source: SourceFile, bands: int = 1, axes: str | None = None) -> Iterator[TiffLayout]:
    source.file.seek(0)
    with tifffile.TiffFile(source.file) as tiff:
        metadata = _ome_metadata_elsewhere(tiff, source.file)
        if metadata is None:
            yield TiffLayout(tiff, bands, axes)
            return
    source.file.seek(0)
    with tifffile.TiffFile(source.file, omexml=metadata) as tiff:
        yield TiffLayout(tiff, bands, axes)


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
    """List the pages of a slide's overview.

    In a Leica file, the overview is the image whose view is the whole glass slide.
    """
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


def _page_axes(series: Any) -> Axes:
    """List the axes that run across pages, and not within one."""
    count, axes = series.size // max(series.keyframe.size, 1), 0
    while math.prod(series.shape[:axes]) < count:
        axes += 1
    return list(zip(series.axes[:axes], series.shape[:axes], strict=True))


def _places_in(tiff: Any, series: Any) -> Sequence[int]:
    """List the places in the series of the planes that this file holds itself."""
    if series.kind not in _MULTI_FILE_FORMATS:
        return range(series.size // max(series.keyframe.size, 1))
    return [n for n, page in enumerate(series.pages) if page is not None and page.parent is tiff]


def _is_plain_stack(series: Any, axes: Axes) -> bool:
    """Whether nothing says that its pages are times or depths. ImageJ calls any pages slices."""
    letters = {letter for letter, _ in axes}
    return letters <= set("IQ") or (series.kind == "imagej" and letters == {"Z"})
