"""Windows of TIFF pages, decoded from only the tiles or strips that they touch."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

import numpy as np
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC

from .tiff_layout import PagePlace

Box = tuple[slice, slice]

_CACHE_BYTES = 400_000_000  # of decoded strips, since the windows of one row all need the same
_RAW_ROWS = 64  # that count as a strip where the pixels are not compressed
_JPEG_2000 = (33003, 33004, 33005, 34712)
_CODESTREAM, _CODING_STYLE = b"\xff\x4f\xff\x51", b"\xff\x52"  # markers of JPEG 2000


class TiffSegments:
    """The tiles or strips of pages of one size, which are one image's channels.

    Args:
        cache: whether to keep what was decoded, for overlapping windows.

    Attributes:
        shape: the rows and columns of the first channel's tiles or strips.
    """

    def __init__(self, planes: Sequence[PagePlace], cache: bool = True) -> None:
        budget = _CACHE_BYTES // len(planes) if cache else 0
        self._channels = [_PageSegments(plane, budget) for plane in planes]
        self._header, self.shape = planes[0].page.keyframe, self._channels[0].shape

    def read(self, box: Box) -> np.ndarray:
        """`(h, w, C)`, with zeros in empty tiles."""
        separate, _, _, _, samples = self._header.shaped
        size = [span.stop - span.start for span in box]
        out = np.zeros((*size, len(self._channels), separate, samples), self._header.dtype)
        for number, channel in enumerate(self._channels):
            channel.read_into(out[:, :, number], box)
        return out.reshape(*size, -1)

    def stored_pixels(self, box: Box) -> np.ndarray | None:
        """`(h, w)`, False in tiles that are empty in every channel. None if there are none."""
        if any(each.stored[each.touched(box)].all() for each in self._channels):
            return None
        return np.asarray(np.any([each.stored_pixels(box) for each in self._channels], 0))

    def is_empty(self, box: Box) -> bool:
        return not any(each.stored[each.touched(box)].any() for each in self._channels)

    @property
    def has_empty_tiles(self) -> bool:
        return not any(each.stored.all() for each in self._channels)


class _PageSegments:
    """The tiles or strips of one page. The files of a multi-file image may differ in these."""

    def __init__(self, plane: PagePlace, cache_bytes: int) -> None:
        self._plane, self._header = plane, (header := plane.page.keyframe)
        rows = _RAW_ROWS if _is_raw(header) else min(header.rowsperstrip, header.imagelength)
        strip = rows or header.imagelength, header.imagewidth
        self.shape: tuple[int, int] = (
            (header.tilelength, header.tilewidth) if header.is_tiled else strip
        )
        self._grid = -(-header.imagelength // self.shape[0]), -(-header.imagewidth // self.shape[1])
        size = self.shape[0] * self.shape[1] * header.shaped[4] * header.dtype.itemsize
        count = max(cache_bytes // (8 if header.is_tiled else 1) // size, 1) if cache_bytes else 0
        self._segment = lru_cache(count)(self._decode)

    def read_into(self, out: np.ndarray, box: Box) -> None:
        """`out` is `(h, w, samples that are stored separately, interleaved samples)`."""
        (rows, columns), (height, width, separate, _) = box, out.shape
        down, across = (range(span.start, span.stop) for span in self.touched(box))
        for sample, y, x in product(range(separate), down, across):
            if (segment := self._segment(sample, y, x)) is not None:
                top, left = y * self.shape[0] - rows.start, x * self.shape[1] - columns.start
                part = segment[max(-top, 0) : height - top, max(-left, 0) : width - left]
                top, left = max(top, 0), max(left, 0)
                out[top : top + len(part), left : left + part.shape[1], sample] = part

    @cached_property
    def stored(self) -> np.ndarray:
        """Whether the file has data for each tile or strip."""
        counts = np.asarray(self._plane.page.databytecounts)
        if _is_raw(self._header) or counts.all():
            return np.ones(self._grid, bool)
        return np.asarray(counts.reshape(-1, *self._grid).any(0))

    def stored_pixels(self, box: Box) -> np.ndarray:
        y, x = (np.arange(s.start, s.stop) // side for s, side in zip(box, self.shape, strict=True))
        return np.asarray(self.stored[y][:, x])

    def touched(self, box: Box) -> Box:
        """The rows and columns of the tiles that `box` overlaps."""
        y, x = (
            slice(span.start // side, -(-span.stop // side))
            for span, side in zip(box, self.shape, strict=True)
        )
        return y, x

    def _decode(self, sample: int, y: int, x: int) -> np.ndarray | None:
        (page, shift), header = self._plane, self._header
        _, depth, height, width, samples = header.shaped
        with _opened(page.parent.filehandle) as file:
            if _is_raw(header):
                skipped = (sample * depth * height + y * _RAW_ROWS) * width * samples
                file.seek(page.dataoffsets[0] + shift + skipped * header.dtype.itemsize)
                count = min(_RAW_ROWS, height - y * _RAW_ROWS) * width * samples
                raw: np.ndarray = file.read_array(page.parent.byteorder + header.dtype.char, count)
                return raw.reshape(-1, width, samples)
            layers = -(-depth // header.tiledepth)
            index = (sample * layers * self._grid[0] + y) * self._grid[1] + x
            if not page.databytecounts[index]:
                return None
            file.seek(page.dataoffsets[index])
            data = file.read(page.databytecounts[index])
        tables = {"jpegtables": page.jpegtables, "jpegheader": header.jpegheader}
        pixels: np.ndarray = header.decode(data, index, **tables)[0][0]
        return _ycbcr_to_rgb(pixels) if _decodes_to_ycbcr(header, data) else pixels


def _is_raw(header: Any) -> bool:
    plain = header.predictor == 1 and header.fillorder == 1
    return bool(header.is_contiguous and not header.is_tiled and plain)


@contextmanager
def _opened(file: Any) -> Iterator[Any]:
    """tifffile leaves the further files of a multi-file image closed."""
    was_closed = file.closed
    if was_closed:
        file.open()
    try:
        yield file
    finally:
        if was_closed:
            file.close()


def holds_ycbcr_jpeg_2000(header: Any) -> bool:
    """Aperio's compression 33003 holds YCbCr, though its tag says RGB. Other writers' holds RGB."""
    aperio = header.compression == COMPRESSION.APERIO_JP2000_YCBC and header.parent.is_svs
    stated = header.compression in _JPEG_2000 and header.photometric == PHOTOMETRIC.YCBCR
    return bool((aperio or stated) and header.shaped[4] == 3 and header.dtype == np.uint8)


def _decodes_to_ycbcr(header: Any, data: bytes) -> bool:
    """The decoder itself converts a tile to RGB if its chroma is subsampled, or if it says so."""
    if not (holds_ycbcr_jpeg_2000(header) and data.startswith(_CODESTREAM)):
        return False
    is_subsampled = data[46] != 1  # the second component's horizontal step, in the SIZ segment
    has_own_transform = data[data.index(_CODING_STYLE, 51) + 8] and not header.parent.is_svs
    return not (is_subsampled or has_own_transform)


def _ycbcr_to_rgb(pixels: np.ndarray) -> np.ndarray:
    image = Image.frombytes("YCbCr", pixels.shape[1::-1], pixels.tobytes())
    return np.asarray(image.convert("RGB"))
