"""What each tile yields: the cells of its core, and how they meet its neighbours'."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...engine.transfers import download
from ...graphs.features import cell_colours
from ...graphs.stage import BoundaryMaps
from ...images.checked import CheckedImage, move_images
from ...images.tiles import Tile, size_of
from ...images.working import Crop
from ...models.borders import pool_maps
from ...partition.cell_statistics import CellStatistics, statistics_on_host
from ...superpixels.batch import CellBatch
from ...superpixels.cells import Cells, intersect
from ..stages import Pipeline

Array = TypeVar("Array", Tensor, np.ndarray)

_TILES_IN_A_DEVICE_BATCH = 8
_BYTES_A_PIXEL = 600  # of the network's maps, as measured


class TileWork(NamedTuple):
    """A tile, ready to be solved. `given` is its part of the user's map of cells, if any."""

    tile: Tile
    image: CheckedImage
    crop: Crop
    on_cpu: bool
    given: Tensor | None = None

    @property
    def working_bytes(self) -> int:
        return _BYTES_A_PIXEL * math.prod(self.image.size)

    @property
    def batch_share(self) -> float:
        return 1 if self.on_cpu else 1 / _TILES_IN_A_DEVICE_BATCH


class TileEdge(NamedTuple):
    """The n pixels along one side of a core.

    Attributes:
        cells: `(n,)`, or -1.
        continues: `(n,)`: whether the tile saw the same cell just across the seam.
        cues: `(n, F)` values of the edge maps.
    """

    cells: np.ndarray
    continues: np.ndarray
    cues: np.ndarray


class SolvedTile(NamedTuple):
    """A core's `(h, w)` map of cells, their tables, and its top, bottom, left and right edges.

    The last `n_encoded` of the cells' means are an encoder's.
    """

    pixels: np.ndarray
    statistics: CellStatistics
    edges: list[TileEdge]
    n_encoded: int = 0


@torch.no_grad()
def solve_tiles(
    pipeline: Pipeline, work: Sequence[TileWork], device: torch.device
) -> list[SolvedTile]:
    images = move_images([each.image for each in work], device)
    tiles, crops = [each.tile for each in work], [each.crop for each in work]
    maps = pipeline.affinity.adjacency.predict(images, crops, torch.float32)
    label_maps = [each.given for each in work if each.given is not None]
    if not label_maps:
        found = pipeline.oversegmenter.on_device(images, crops, [each.relief for each in maps])
        label_maps = [cells.pixels for cells in found]
    # The labels go to the host in any case, since the whole image's may not fit on the device.
    with_margins = download(*label_maps)

    cores = [_core_cells(x[tile.inner]) for x, tile in zip(with_margins, tiles, strict=True)]
    cells, maps = CellBatch(cores, device, torch.float32), list(map(_core_maps, maps, tiles))
    core_images = [
        CheckedImage(image.values[:, *tile.inner].contiguous())
        for image, tile in zip(images, tiles, strict=True)
    ]
    pooled = pool_maps(maps, [Crop(x.box, x.size) for x in core_images], cells)
    encoded = pooled.cells[..., :0]
    if pipeline.encoder is not None:
        encoded = pipeline.encoder.cell_means(images, crops, cells, [x.inner for x in tiles])
    features = torch.cat([cell_colours(core_images, cells), pooled.cells, encoded], -1)
    tables = statistics_on_host(features, pooled.borders, cells)
    along_sides = download(*(side.T.half() for each in maps for side in _sides(each.edges)))

    solved = []
    for n, (core, table, labels) in enumerate(zip(cores, tables, with_margins, strict=True)):
        pixels, own_sides = core.pixels.numpy(), along_sides[4 * n : 4 * n + 4]
        edges = _tile_edges(pixels, labels, tiles[n], own_sides)
        solved.append(SolvedTile(pixels, table, edges, encoded.shape[-1]))
    return solved


def _core_cells(labels: np.ndarray) -> Cells:
    """A cell that leaves the core and comes back is several there."""
    pixels, kinds = intersect(np.ascontiguousarray(labels[None]))
    return Cells.from_members(pixels, np.arange(kinds.shape[1])[None])


def _core_maps(maps: BoundaryMaps, tile: Tile) -> BoundaryMaps:
    quarter = [slice(span.start // 4, -(-span.stop // 4)) for span in tile.inner]
    return BoundaryMaps(
        maps.edges[:, *tile.inner].contiguous(),
        maps.appearance[:, *quarter].clone(),
        size_of(tile.core),
    )


def _sides(maps: Array) -> list[Array]:
    return [maps[..., 0, :], maps[..., -1, :], maps[..., 0], maps[..., -1]]


def _tile_edges(
    pixels: np.ndarray, seen: np.ndarray, tile: Tile, along: Sequence[np.ndarray]
) -> list[TileEdge]:
    (rows, columns), (height, width) = tile.inner, seen.shape
    beyond = [
        seen[max(rows.start - 1, 0), columns],
        seen[min(rows.stop, height - 1), columns],
        seen[rows, max(columns.start - 1, 0)],
        seen[rows, min(columns.stop, width - 1)],
    ]
    sides = zip(_sides(pixels), _sides(seen[tile.inner]), beyond, along, strict=True)
    return [TileEdge(own.copy(), here == there, cues.copy()) for own, here, there, cues in sides]
