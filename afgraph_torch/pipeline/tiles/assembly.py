"""A large image as jobs of the engine: one for each tile, and then one for their stitched graph."""

from collections import deque
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ...engine.devices import CPU
from ...engine.jobs import Plan
from ...engine.threads import Map, lazy
from ...engine.transfers import move_all
from ...graphs.stage import BoundaryStatistics
from ...images.checked import CheckedImage
from ...images.tiles import Tile, tiles_of
from ...images.working import find_crop
from ...partition.cell_geometry import CellMap
from ...partition.cell_statistics import CellStatistics
from ...superpixels.batch import CellBatch
from ...superpixels.cells import Cells, move_cells
from ...superpixels.islands import without_small_islands
from ..stages import Pipeline
from .islands import join_small_islands
from .solving import SolvedTile, TileWork, solve_tiles
from .sources import TileSource
from .stitching import Mosaic


class TiledImage:
    """The `Subjobs` of one image. A tile of one flat colour is solved only the first time.

    Args:
        given: the user's or a cache's cells, to use in place of the over-segmenter's.

    Attributes:
        title: of a progress bar over the tiles, on a terminal; None for no bar.
        mosaic: the map of the stitched cells.
    """

    title: str | None = None

    def __init__(
        self,
        pipeline: Pipeline,
        source: TileSource,
        device: torch.device,
        given: Cells | None = None,
    ) -> None:
        self._source, self._given, self._on_cpu = source, given, device.type == "cpu"
        self._is_small_island = pipeline.affinity.adjacency.is_small_island
        self.mosaic = Mosaic(source.size, not source.is_in_memory, source.scratch_folder)
        self._solve = partial(solve_tiles, pipeline)
        # The tiles in their order, each with its flat colour, and whether it is being solved.
        self._waiting: deque[tuple[Tile, Hashable, bool]] = deque()
        self._n_encoded = 0
        self._flat_tiles: dict[Hashable, SolvedTile] = {}

    @property
    def plan(self) -> Plan[TileWork, list[SolvedTile], SolvedTile]:
        return Plan(self._prepare, self._solve, list)

    @property
    def cell_map(self) -> CellMap | None:
        return (
            None if self._source.is_in_memory else CellMap(self.mosaic.labels(), self.mosaic.size)
        )

    def items(self) -> Iterator[tuple[Tile, CheckedImage]]:
        """The tiles that need solving."""
        if self._given is not None:
            cleaned = without_small_islands([self._given], self._is_small_island)
            (self._given,) = move_cells(cleaned, CPU)
        tiles, seen = tiles_of(self._source.size), set[Hashable]()
        bar = tqdm(
            tiles, self.title, unit="tile", leave=False, disable=None if self.title else True
        )
        for tile, image in self._source.read(bar):
            if image.mask is None or image.mask[tile.inner].any():
                colour = _flat_colour(tile, image) if self._given is None else None
                is_new = colour is None or colour not in seen
                seen.add(colour)
                self._waiting.append((tile, colour, is_new))
                if is_new:
                    yield tile, image

    def _prepare(self, item: tuple[Tile, CheckedImage], _each: Map) -> TileWork:
        tile, image = item
        uncropped = replace(image, kept=None)  # a tile's maps must not be cropped to its mask
        given = None if self._given is None else self._given.pixels[tile.seen].contiguous()
        return TileWork(tile, uncropped, find_crop(uncropped, None), self._on_cpu, given)

    def add(self, result: SolvedTile) -> None:
        """Take the next tile's result."""
        self._add_repeated_tiles()
        tile, colour, _ = self._waiting.popleft()
        if colour is not None:
            self._flat_tiles[colour] = result
        self.mosaic.add(tile, result)
        self._n_encoded = result.n_encoded

    def _add_repeated_tiles(self) -> None:
        while self._waiting and not self._waiting[0][2]:
            tile, colour, _ = self._waiting.popleft()
            self.mosaic.add(tile, self._flat_tiles[colour])

    def stitched(
        self, device: torch.device
    ) -> tuple[CellBatch, Tensor, BoundaryStatistics, Tensor | None]:
        """Return the whole image's cells, `(1, C, 3)` colours, pooled maps, and any mean tokens."""
        cells, statistics = self._on_host
        tables = move_all(
            [torch.from_numpy(x) for x in (statistics.means, statistics.cues)], device
        )
        means, cues = (table.float() for table in tables)
        colours, pooled, encoded = means[None].tensor_split(
            [3, means.shape[1] - self._n_encoded], 2
        )
        batch, tokens = (
            CellBatch([cells], device, torch.float32),
            encoded if self._n_encoded else None,
        )
        return batch, colours, BoundaryStatistics(cues, pooled), tokens

    @lazy
    def _on_host(self) -> tuple[Cells, CellStatistics]:
        """Assemble the tiles on the host.

        The result is kept, since the engine may solve a batch again.
        """
        self._add_repeated_tiles()
        mosaic, cells = self.mosaic, self._given
        statistics = mosaic.stitch()
        if cells is not None:
            groups = cells.pixels.numpy().ravel()[mosaic.first_pixels]
            statistics = statistics.joined(groups, len(cells.areas))
        else:
            statistics = join_small_islands(mosaic, statistics, self._is_small_island)
            if not self._source.is_in_memory:
                tables = statistics.areas, statistics.pairs, statistics.lengths
                return Cells.without_pixels(*tables, mosaic.size), statistics
            pixels = mosaic.labels()(np.s_[0 : mosaic.size[0], 0 : mosaic.size[1]])
            assert pixels is not None
            cells = Cells.from_members(pixels, np.arange(len(statistics.areas))[None])
        mosaic.close()
        return cells, _in_order_of(cells, statistics)


def _flat_colour(tile: Tile, image: CheckedImage) -> Hashable:
    """Equal for tiles that must give the same result; None unless it has just one colour."""
    values = image.values.numpy()
    if (
        image.mask is not None
        or image.bands is not None
        or (values[:, ::16, ::16] != values[:, :1, :1]).any()
    ):
        return None
    if (values != values[:, :1, :1]).any():
        return None
    return values[:, 0, 0].tobytes(), values.shape, repr(tile.inner)


def _in_order_of(cells: Cells, statistics: CellStatistics) -> CellStatistics:
    """Reorder the borders' statistics as `cells` lists the borders."""
    tables = statistics.pairs, cells.borders.numpy()
    ours, theirs = (pairs[:, 0].astype(np.int64) << 32 | pairs[:, 1] for pairs in tables)
    order = ours.argsort()
    rows = order[ours.searchsorted(theirs, sorter=order)]
    pairs, lengths, cues = (
        x[rows] for x in (statistics.pairs, statistics.lengths, statistics.cues)
    )
    return statistics._replace(pairs=pairs, lengths=lengths, cues=cues)
