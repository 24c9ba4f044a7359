"""What each tile yields: the atoms of its core, and how they meet its neighbours'."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..cells.batch import CellBatch
from ..cells.tables import Cells, intersect
from ..contour.borders import Front, look, read_views
from ..engine.transfers import download
from ..graphs.features import cell_colours
from ..graphs.scene import View
from ..images.picture import Picture, move_pictures
from ..images.working import Window
from ..partition.things import Atoms, atoms_on_host
from ..superpixels import watershed
from .layout import Tile, size_of

Array = TypeVar("Array", Tensor, np.ndarray)

_DEVICE_TILES = 8


class Part(NamedTuple):
    """A tile, ready to be solved. `given` is its part of the user's map of cells, if any."""

    tile: Tile
    picture: Picture
    window: Window
    on_cpu: bool
    given: Tensor | None = None

    @property
    def working_bytes(self) -> int:
        return 600 * math.prod(self.picture.size)

    @property
    def batch_share(self) -> float:
        return 1 if self.on_cpu else 1 / _DEVICE_TILES


class Rim(NamedTuple):
    """The n pixels along one side of a core.

    Attributes:
        atoms: `(n,)`, or -1.
        goes_on: `(n,)`: whether the tile saw the same atom just across the seam.
        readings: `(n, F)`, as they are averaged along borders.
    """

    atoms: np.ndarray
    goes_on: np.ndarray
    readings: np.ndarray


class Piece(NamedTuple):
    """A core's `(h, w)` map of atoms, their tables, and its top, bottom, left and right rims."""

    pixels: np.ndarray
    atoms: Atoms
    rims: list[Rim]


@torch.no_grad()
def solve_tiles(net: Front, parts: Sequence[Part], device: torch.device) -> list[Piece]:
    pictures = move_pictures([part.picture for part in parts], device)
    windows = [part.window for part in parts]
    views = look(net, pictures, windows, torch.float32)
    maps = [part.given for part in parts if part.given is not None]
    if not maps:
        found = watershed.oversegment(pictures, windows, [view.relief for view in views])
        maps = [cells.pixels for cells in found]
    # The labels go to the host in any case, since the whole picture's may not fit on the device.
    seen = download(*maps)
    cores = [_core_cells(labels[part.tile.inner]) for labels, part in zip(seen, parts, strict=True)]
    cells = CellBatch(cores, device, torch.float32)
    views = [_core_view(view, part.tile) for view, part in zip(views, parts, strict=True)]
    inside = [
        Picture(x.values[:, *part.tile.inner].contiguous())
        for x, part in zip(pictures, parts, strict=True)
    ]
    readings = read_views(views, [Window(x.box, x.size) for x in inside], cells)
    traits = torch.cat([cell_colours(inside, cells), readings.cells], -1)
    tables = atoms_on_host(traits, pad(readings.borders, (0, 1)), cells)
    along = download(*(side.T.half() for view in views for side in _sides(view.along)))
    return [
        Piece(
            core.pixels.numpy(),
            atoms,
            _rims(core.pixels.numpy(), labels, part.tile, along[4 * n :]),
        )
        for n, (core, atoms, labels, part) in enumerate(
            zip(cores, tables, seen, parts, strict=True)
        )
    ]


def _core_cells(labels: np.ndarray) -> Cells:
    """An atom that leaves the core and comes back is several there."""
    pixels, kinds = intersect(np.ascontiguousarray(labels[None]))
    return Cells.from_members(pixels, np.arange(kinds.shape[1])[None])


def _core_view(view: View, tile: Tile) -> View:
    quarter = [slice(span.start // 4, -(-span.stop // 4)) for span in tile.inner]
    return View(
        view.along[:, *tile.inner].contiguous(),
        view.appearance[:, *quarter].contiguous(),
        size_of(tile.core),
    )


def _sides(maps: Array) -> list[Array]:
    return [maps[..., 0, :], maps[..., -1, :], maps[..., 0], maps[..., -1]]


def _rims(
    pixels: np.ndarray, seen: np.ndarray, tile: Tile, along: Sequence[np.ndarray]
) -> list[Rim]:
    (rows, columns), (height, width) = tile.inner, seen.shape
    beyond = [
        seen[max(rows.start - 1, 0), columns],
        seen[min(rows.stop, height - 1), columns],
        seen[rows, max(columns.start - 1, 0)],
        seen[rows, min(columns.stop, width - 1)],
    ]
    sides = zip(_sides(pixels), _sides(seen[tile.inner]), beyond, along, strict=False)
    return [Rim(own.copy(), here == there, cues.copy()) for own, here, there, cues in sides]
