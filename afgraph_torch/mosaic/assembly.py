"""A picture's tiles through the engine."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..cells.batch import CellBatch
from ..cells.tables import Cells
from ..contour.borders import Front, Readings
from ..engine.devices import CPU
from ..engine.jobs import Plan
from ..engine.stream import Engine
from ..engine.threads import Map
from ..engine.transfers import download, move_all
from ..images.picture import Picture, on_host
from ..images.working import find_window
from .layout import Tile, tiles_of
from .pieces import Part, Piece, solve_tiles
from .stitching import Mosaic, joined

Reader = Callable[[Tile], Picture | None]
"""What a tile sees, on the host; None if it is known to be empty. Called on the caller's thread."""


@dataclass
class _Queue:
    """The tiles that need solving. A tile of one plain colour is solved only the first time."""

    tiles: Sequence[Tile]
    read: Reader
    may_repeat: bool
    waiting: deque[tuple[Tile, Any, bool]] = field(default_factory=deque)

    def __len__(self) -> int:
        return len(self.tiles)

    def __iter__(self) -> Iterator[tuple[Tile, Picture]]:
        """A tile that keeps a pixel joins `waiting`, with its plainness and whether it is new."""
        seen: set[Any] = set()
        for tile in self.tiles:
            picture = self.read(tile)
            if picture is not None and (picture.mask is None or picture.mask[tile.inner].any()):
                key = _plainness(tile, picture) if self.may_repeat else None
                self.waiting.append((tile, key, key is None or key not in seen))
                if self.waiting[-1][2]:
                    seen.add(key)
                    yield tile, picture


def _plainness(tile: Tile, picture: Picture) -> Any:
    """Equal for tiles that must yield the same; None unless it has just one colour."""
    values = picture.values.numpy()
    if picture.mask is not None or (values[:, ::16, ::16] != values[:, :1, :1]).any():
        return None
    if (values != values[:, :1, :1]).any():
        return None
    return values[:, 0, 0].tobytes(), values.shape, repr(tile.inner)


def assemble(
    mosaic: Mosaic,
    read: Reader,
    net: Front,
    engine: Engine,
    title: str | None,
    given: Tensor | None = None,
) -> None:
    """Add every tile to `mosaic`.

    Args:
        title: of a progress bar, on a terminal; None for no bar.
        given: a map of cells on the host, to use in place of the watershed's.
    """

    def prepare(item: tuple[Tile, Picture], _each: Map) -> Part:
        tile, picture = item
        whole = replace(picture, kept=None)  # a tile's maps must not be cropped to its mask
        own = None if given is None else given[tile.seen].contiguous()
        return Part(tile, whole, find_window(whole, None), engine.device.type == "cpu", own)

    tiles = tiles_of(mosaic.size)
    queue, plain = _Queue(tiles, read, given is None), dict[Any, Piece]()
    places = {repr(tile): place for place, tile in enumerate(tiles)}
    plan: Plan[Part, list[Piece], Piece] = Plan(prepare, partial(solve_tiles, net), list)
    with tqdm(
        desc=title, total=len(tiles), unit="tile", leave=False, disable=None if title else True
    ) as bar:
        for piece in chain(engine.results(queue, plan), [None]):
            while queue.waiting and (piece is not None or not queue.waiting[0][2]):
                tile, key, is_new = queue.waiting.popleft()
                own, piece = (piece, None) if is_new else (plain[key], piece)
                assert own is not None
                if key is not None:
                    plain[key] = own
                mosaic.add(tile, own)
                bar.update(places[repr(tile)] + 1 - bar.n)


def read_in_tiles(
    picture: Picture, cells: Cells | None, net: Front, engine: Engine, title: str | None
) -> tuple[CellBatch, Tensor, Readings]:
    """A large picture's cells, unless they are given; their colours; and what `net` sees."""
    (picture,) = on_host([picture])
    given = None if cells is None else move_all([cells.pixels], CPU)[0]

    def read(tile: Tile) -> Picture:
        mask = None if picture.mask is None else picture.mask[tile.seen]
        values = picture.values[:, *tile.seen].contiguous()
        return Picture(values, None if mask is None or mask.all() else mask)

    with closing(Mosaic(picture.size)) as mosaic:
        assemble(mosaic, read, net, engine, title, given)
        atoms, pixels = (
            mosaic.stitch(),
            mosaic.labels()(np.s_[0 : picture.size[0], 0 : picture.size[1]]),
        )
    assert atoms is not None
    assert pixels is not None
    if cells is None or given is None:
        cells = Cells.from_members(pixels, np.arange(len(atoms.areas))[None])
    else:
        atoms = joined(atoms, given.numpy().ravel()[mosaic.firsts], len(cells.areas))
    (borders,) = download(cells.borders)
    ours, theirs = (x[:, 0].astype(np.int64) << 32 | x[:, 1] for x in (atoms.pairs, borders))
    order = ours.argsort()
    cues = atoms.cues[order[ours.searchsorted(theirs, sorter=order)], :-1]
    means, cues_there = (
        x.float()
        for x in move_all([torch.from_numpy(atoms.means), torch.from_numpy(cues)], engine.device)
    )
    batch = CellBatch([cells], engine.device, torch.float32)
    return batch, means[None, :, :3], Readings(cues_there, means[None, :, 3:])
