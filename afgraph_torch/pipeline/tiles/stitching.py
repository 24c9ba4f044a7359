"""The tiles' cells as one graph, and their maps kept compressed until the labels are known."""

import tempfile
import weakref
import zlib
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...intensity.ranges import Box
from ...io.label_format import LabelWindow
from ...kernels.regions import sums
from ...partition.agglomeration import apply_merges
from ...partition.cell_statistics import CellStatistics
from . import layout
from .layout import Tile, overlap, shifted, size_of
from .solving import SolvedTile, TileEdge

_MAX_BYTES_IN_MEMORY = 64_000_000  # of compressed maps, beyond which they go to a nameless file

Corner = tuple[int, int]


class _StoredMap(NamedTuple):
    """Where a tile's core lies, the number of its first cell, and where its map is in the file."""

    core: Box
    first_cell: int
    offset: int
    length: int


class Mosaic:
    """Takes an image's solved tiles row by row; then `stitch` joins them.

    Args:
        scratch: a folder for the maps. The system removes their file, even after a kill.

    Attributes:
        first_pixels: after `stitch`, the flat position of each cell's first pixel.
    """

    def __init__(self, size: tuple[int, int], scratch: Path | None = None) -> None:
        self.size, self._count = size, 0
        folder = str(scratch) if scratch else None
        self._file = tempfile.SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY, dir=folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._maps: dict[Corner, _StoredMap] = {}
        self._open_edges: dict[tuple[Corner, int], TileEdge] = {}
        self._tables: list[CellStatistics] = []
        self._firsts: list[np.ndarray] = []
        self._joins = [np.zeros((0, 2), np.int32)]
        self._pixels = lru_cache(2 * (size[1] // layout.CORE + 2))(self._decompressed)

    def add(self, tile: Tile, solved: SolvedTile) -> None:
        (rows, columns), first, (pixels, table, edges) = tile.core, self._count, solved
        corner, packed = (rows.start, columns.start), zlib.compress(pixels.tobytes(), 1)
        self._maps[corner] = _StoredMap(tile.core, first, self._file.seek(0, 2), len(packed))
        self._file.write(packed)
        self._count += len(table.areas)
        self._tables.append(table._replace(pairs=table.pairs + first))
        latest = np.maximum.accumulate(pixels.ravel())  # cells are numbered by their first pixel
        y, x = np.divmod(latest.searchsorted(np.arange(len(table.areas))), pixels.shape[1])
        self._firsts.append((rows.start + y) * self.size[1] + columns.start + x)

        top, bottom, left, right = (
            edge._replace(cells=np.where(edge.cells < 0, -1, edge.cells + first)) for edge in edges
        )
        for axis, edge in enumerate((top, left)):
            if (facing := self._open_edges.pop((corner, axis), None)) is not None:
                self._join_seam(edge, facing)
        self._open_edges[(rows.stop, columns.start), 0] = bottom
        self._open_edges[(rows.start, columns.stop), 1] = right

    def _join_seam(self, one: TileEdge, other: TileEdge) -> None:
        """Where both tiles saw a cell cross the seam, it is one. The rest are ordinary borders."""
        unmasked, empty = (one.cells >= 0) & (other.cells >= 0), self._tables[0]
        pairs = np.column_stack([one.cells, other.cells]).astype(np.int32)
        self._joins.append(np.unique(pairs[unmasked & one.continues & other.continues], axis=0))
        pairs, rows, lengths = np.unique(
            pairs[unmasked], return_inverse=True, return_counts=True, axis=0
        )
        along = (one.cues.astype(float) + other.cues)[unmasked] / 2
        cues = (sums(rows.ravel(), along, len(pairs)) / lengths[:, None]).astype(empty.cues.dtype)
        self._tables.append(CellStatistics(empty.areas[:0], empty.means[:0], pairs, lengths, cues))

    def stitch(self) -> CellStatistics:
        """The whole image's cells, numbered by their first pixels."""
        table = CellStatistics(*map(np.concatenate, zip(*self._tables, strict=True)))
        self._tables = []
        groups, count = apply_merges(np.concatenate(self._joins), self._count)
        firsts = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(firsts, groups, np.concatenate(self._firsts))
        self._stitched_cells = firsts.argsort().argsort().astype(np.int32)[groups]
        self.first_pixels = np.sort(firsts)
        return table.joined(self._stitched_cells, count)

    def relabel(self, groups: np.ndarray) -> None:
        """From now on, stitched cell i is called `groups[i]`."""
        self._stitched_cells = groups[self._stitched_cells]

    def labels(self, table: np.ndarray | None = None) -> LabelWindow:
        """What gives any window's stitched cells, or their entries in `table`."""
        values = self._stitched_cells if table is None else table[self._stitched_cells]

        def window(box: Box) -> np.ndarray | None:
            starts = (range(x.start - x.start % layout.CORE, x.stop, layout.CORE) for x in box)
            if not (corners := [each for each in product(*starts) if each in self._maps]):
                return None
            out = np.full(size_of(box), -1, np.int32)
            for corner in corners:
                core, first, _, _ = self._maps[corner]
                part = overlap(core, box)
                cells = self._pixels(corner)[shifted(part, core)]
                out[shifted(part, box)] = np.where(cells < 0, -1, values[first:][cells])
            return out

        return window

    def _decompressed(self, corner: Corner) -> np.ndarray:
        core, _, offset, length = self._maps[corner]
        self._file.seek(offset)
        pixels = np.frombuffer(zlib.decompress(self._file.read(length)), np.int32)
        return pixels.reshape(size_of(core))

    def close(self) -> None:
        self._pixels.cache_clear()
        self._file.close()
