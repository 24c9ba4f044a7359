"""Windows of TIFF pages, from only the tiles or strips that they touch."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

_KEPT_BYTES = 400_000_000  # of decoded strips, since the windows of one row all need the same
_ROWS = 64  # that count as a strip where the pixels are not compressed


class Segments:
    """Pages of one size, which are one picture's channels.

    Attributes:
        shape: the rows and columns of a tile or strip.
    """

    def __init__(self, pages: Sequence[Any]) -> None:
        if any(page is None for page in pages):
            raise ValueError("some of its channels are in other files, which are missing")
        self._pages, self._key = pages, (key := pages[0].keyframe)
        self._is_raw = (
            key.is_contiguous and not key.is_tiled and key.predictor == 1 and key.fillorder == 1
        )
        rows = _ROWS if self._is_raw else min(key.rowsperstrip, key.imagelength)
        self.shape = (key.tilelength, key.tilewidth) if key.is_tiled else (rows, key.imagewidth)
        size = self.shape[0] * self.shape[1] * key.shaped[4] * key.dtype.itemsize
        budget = _KEPT_BYTES // (8 if key.is_tiled else 1)
        self._segment = lru_cache(max(budget // size, 1))(self._decode)

    def read(self, box: tuple[slice, slice]) -> np.ndarray:
        """`(h, w, C)`."""
        planes, _, _, _, samples = self._key.shaped
        (rows, columns), (high, wide) = box, self.shape
        shape = (
            rows.stop - rows.start,
            columns.stop - columns.start,
            len(self._pages),
            planes,
            samples,
        )
        out = np.zeros(shape, self._key.dtype)
        down, across = (
            range(rows.start // high, -(-rows.stop // high)),
            range(columns.start // wide, -(-columns.stop // wide)),
        )
        for page, plane, y, x in product(range(len(self._pages)), range(planes), down, across):
            if (segment := self._segment(page, plane, y, x)) is not None:
                top, left = y * high - rows.start, x * wide - columns.start
                part = segment[max(-top, 0) : shape[0] - top, max(-left, 0) : shape[1] - left]
                top, left = max(top, 0), max(left, 0)
                out[top : top + len(part), left : left + part.shape[1], page, plane] = part
        return out.reshape(*shape[:2], -1)

    def _decode(self, number: int, plane: int, y: int, x: int) -> np.ndarray | None:
        page, key, (high, wide) = self._pages[number], self._key, self.shape
        file, (_, _, height, width, samples) = key.parent.filehandle, key.shaped
        if self._is_raw:
            file.seek(
                page.dataoffsets[0]
                + (plane * height + y * high) * width * samples * key.dtype.itemsize
            )
            count = min(high, height - y * high) * width * samples
            raw: np.ndarray = file.read_array(key.parent.byteorder + key.dtype.char, count)
            return raw.reshape(-1, width, samples)
        index = (plane * -(-height // high) + y) * -(-width // wide) + x
        if not page.databytecounts[index]:
            return None
        file.seek(page.dataoffsets[index])
        data = file.read(page.databytecounts[index])
        decoded: np.ndarray = key.decode(data, index, jpegtables=page.jpegtables)[0][0]
        return decoded
