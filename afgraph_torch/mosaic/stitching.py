"""The tiles' atoms as one graph, and their maps kept small until the labels are known."""

import tempfile
import zlib
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from pathlib import Path

import numpy as np

from ..kernels.regions import distinct_pairs, sums
from ..partition.agglomeration import apply_merges
from ..partition.things import Atoms
from ..tones.ranges import Box
from . import layout
from .layout import Tile, overlap, shifted, size_of
from .pieces import Piece, Rim

_IN_MEMORY = 64_000_000  # bytes of packed maps, beyond which they go to a nameless file

Corner = tuple[int, int]


class Mosaic:
    """Takes the pieces of a picture row by row; then `stitch` joins them.

    Args:
        scratch: a folder for the maps. The system removes their file, even after a kill.
    """

    def __init__(self, size: tuple[int, int], scratch: Path | None = None) -> None:
        self.size, self._count = size, 0
        folder = str(scratch) if scratch else None
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=folder)  # noqa: SIM115
        self._maps: dict[Corner, tuple[Box, int, int, int]] = {}  # core, first atom, offset, length
        self._open_rims: dict[tuple[Corner, int], Rim] = {}
        self._parts: list[Atoms] = []
        self._firsts: list[np.ndarray] = []
        self._joins = [np.zeros((0, 2), np.int32)]
        self._pixels = lru_cache(2 * (size[1] // layout.CORE + 2))(self._unpacked)

    def add(self, tile: Tile, piece: Piece) -> None:
        (rows, columns), first = tile.core, self._count
        packed = zlib.compress(piece.pixels.tobytes(), 1)
        self._maps[rows.start, columns.start] = tile.core, first, self._file.seek(0, 2), len(packed)
        self._file.write(packed)
        self._count += len(piece.atoms.areas)
        self._parts.append(piece.atoms._replace(pairs=piece.atoms.pairs + first))
        latest = np.maximum.accumulate(piece.pixels.ravel())  # atoms are numbered by first pixel
        y, x = np.divmod(
            latest.searchsorted(np.arange(len(piece.atoms.areas))), piece.pixels.shape[1]
        )
        self._firsts.append((rows.start + y) * self.size[1] + columns.start + x)

        top, bottom, left, right = (
            rim._replace(atoms=np.where(rim.atoms < 0, -1, rim.atoms + first)) for rim in piece.rims
        )
        for axis, rim in enumerate((top, left)):
            if (
                other := self._open_rims.pop(((rows.start, columns.start), axis), None)
            ) is not None:
                self._sew(rim, other)
        self._open_rims[(rows.stop, columns.start), 0] = bottom
        self._open_rims[(rows.start, columns.stop), 1] = right

    def _sew(self, one: Rim, other: Rim) -> None:
        """Where both tiles saw one atom, it is one. The rest of the seam is ordinary borders."""
        real, like = (one.atoms >= 0) & (other.atoms >= 0), self._parts[0]
        pairs = np.column_stack([one.atoms, other.atoms]).astype(np.int32)
        self._joins.append(np.unique(pairs[real & one.goes_on & other.goes_on], axis=0))
        pairs, rows, lengths = np.unique(
            pairs[real], return_inverse=True, return_counts=True, axis=0
        )
        readings = np.pad((one.readings.astype(float) + other.readings)[real] / 2, ((0, 0), (0, 1)))
        cues = (sums(rows.ravel(), readings, len(pairs)) / lengths[:, None]).astype(like.cues.dtype)
        self._parts.append(Atoms(like.areas[:0], like.means[:0], pairs, lengths, cues))

    def stitch(self) -> Atoms | None:
        """The whole picture's atoms, numbered by their first pixels. None if there are none."""
        if not self._count:
            return None
        parts, self._parts = Atoms(*map(np.concatenate, zip(*self._parts, strict=True))), []
        owners, count = apply_merges(np.concatenate(self._joins), self._count)
        firsts = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(firsts, owners, np.concatenate(self._firsts))
        self._owners, self.firsts = (
            firsts.argsort().argsort().astype(np.int32)[owners],
            np.sort(firsts),
        )
        return joined(parts, self._owners, count)

    def labels(self, table: np.ndarray | None = None) -> Callable[[Box], np.ndarray | None]:
        """What gives any window's stitched atoms, or their entries in `table`; None if all -1."""
        own = (
            np.zeros(0, np.int32)
            if not self._count
            else self._owners
            if table is None
            else table[self._owners]
        )

        def window(box: Box) -> np.ndarray | None:
            starts = (range(x.start - x.start % layout.CORE, x.stop, layout.CORE) for x in box)
            corners = [each for each in product(*starts) if each in self._maps]
            out = np.full(size_of(box), -1, np.int32) if corners else None
            for corner in corners:
                (core, first, _, _), pixels = self._maps[corner], self._pixels(corner)
                part = overlap(core, box)
                atoms = pixels[shifted(part, core)]
                assert out is not None
                out[shifted(part, box)] = np.where(atoms < 0, -1, own[first:][atoms])
            return out

        return window

    def _unpacked(self, corner: Corner) -> np.ndarray:
        core, _, offset, length = self._maps[corner]
        self._file.seek(offset)
        pixels = np.frombuffer(zlib.decompress(self._file.read(length)), np.int32)
        return pixels.reshape(size_of(core))

    def close(self) -> None:
        self._pixels.cache_clear()
        self._file.close()


def joined(atoms: Atoms, owners: np.ndarray, count: int) -> Atoms:
    """The tables of the `count` groups that `owners` puts the atoms in."""
    pairs, rows = distinct_pairs(atoms.pairs, owners, count)
    areas, means = _means(owners, atoms.areas, atoms.means, count)
    return Atoms(areas, means, pairs, *_means(rows, atoms.lengths, atoms.cues, len(pairs)))


def _means(
    groups: np.ndarray, weights: np.ndarray, values: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's weight and weighted means, a column at a time. Group -1 is dropped."""
    groups, means = groups + 1, np.empty((count, values.shape[1]), values.dtype)
    totals = np.bincount(groups, weights, count + 1)[1:]
    for column, own in enumerate(values.T):
        means[:, column] = np.bincount(groups, own * weights.astype(float), count + 1)[
            1:
        ] / totals.clip(1)
    return totals, means
