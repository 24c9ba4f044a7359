"""The tiles' cells as one graph, and their maps, which are kept until the labels are known."""

import tempfile
import weakref
import zlib
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from ...images import tiles as layout
from ...images.tiles import Tile, overlap, shifted, size_of
from ...intensity.ranges import Box
from ...io.label_format import LabelWindow
from ...kernels.jit import kernel
from ...kernels.regions import sums
from ...partition.agglomeration import apply_merges
from ...partition.cell_statistics import CellStatistics
from .solving import SolvedTile, TileEdge

_MAX_BYTES_IN_MEMORY = 64_000_000  # of compressed maps, beyond which they go to a nameless file

Corner = tuple[int, int]


class _StoredMap(NamedTuple):
    """A tile's core, its cells' numbers, and the function that gives its `(h, w)` map of cells."""

    core: Box
    cells: slice
    read: Callable[[], np.ndarray]


class _CompressedMaps:
    """Maps in a nameless file, which the system removes even after a kill.

    Args:
        n_cached: how many of the last that were read are kept decompressed.
    """

    def __init__(self, folder: Path | None, n_cached: int) -> None:
        name = str(folder) if folder else None
        self._file = tempfile.SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY, dir=name)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._read = lru_cache(n_cached)(partial(_decompressed, self._file))

    def add(self, pixels: np.ndarray) -> Callable[[], np.ndarray]:
        offset = self._file.seek(0, 2)
        length = self._file.write(zlib.compress(pixels.tobytes(), 1))
        return partial(self._read, offset, length, pixels.shape)


def _decompressed(file: IO[bytes], offset: int, length: int, shape: tuple[int, int]) -> np.ndarray:
    file.seek(offset)
    return np.frombuffer(zlib.decompress(file.read(length)), np.int32).reshape(shape)


class Mosaic:
    """Takes an image's solved tiles row by row; then `stitch` joins them.

    Args:
        compress: whether to keep the maps compressed, for an image that does not fit in memory.
        scratch: a folder for those of them that do not fit either.

    Attributes:
        first_pixels: after `stitch`, the flat position of each cell's first pixel.
    """

    def __init__(
        self, size: tuple[int, int], compress: bool = False, scratch: Path | None = None
    ) -> None:
        self.size, self._count = size, 0
        two_rows = 2 * (size[1] // layout.CORE + 2)
        self._store = _CompressedMaps(scratch, two_rows) if compress else None
        self._maps: dict[Corner, _StoredMap] = {}
        self._open_edges: dict[tuple[Corner, int], TileEdge] = {}
        self._tables: list[CellStatistics] = []
        self._firsts: list[np.ndarray] = []
        self._joins = [np.zeros((0, 2), np.int32)]

    def add(self, tile: Tile, solved: SolvedTile) -> None:
        (rows, columns), first, (pixels, table, edges, _) = tile.core, self._count, solved
        corner, self._count = (rows.start, columns.start), first + len(table.areas)
        read = self._store.add(pixels) if self._store else lambda: pixels
        self._maps[corner] = _StoredMap(tile.core, slice(first, self._count), read)
        self._tables.append(table._replace(pairs=table.pairs + first))
        y, x = np.divmod(_first_pixels(pixels.ravel(), len(table.areas)), pixels.shape[1])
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
        """Join the cells that both tiles saw cross the seam. The rest meet at ordinary borders."""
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
        """Rename each stitched cell i to `groups[i]`."""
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
                core, cells, read = self._maps[corner]
                part, own = overlap(core, box), np.append(values[cells], -1).astype(np.int32)
                out[shifted(part, box)] = own.take(read()[shifted(part, core)], mode="wrap")
            return out

        return window

    def close(self) -> None:
        self._maps, self._store = {}, None


@kernel
def _first_pixels(cells: np.ndarray, count: int) -> np.ndarray:
    """Find where each cell first appears. Cells are numbered in that order."""
    places, found = np.empty(count, np.int64), 0
    for place in range(len(cells)):
        if cells[place] == found:
            places[found] = place
            found += 1
    return places
