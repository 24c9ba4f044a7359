"""Cells and their tables for a batch, made on its device. `Cells.from_members` is the twin."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.transfers import download
from ..images.grid import Grid
from ..images.picture import Picture
from ..linalg.forests import (
    any_of,
    connected_sets,
    distinct_pairs,
    pairs_apart,
    pick,
    reduced,
    tally,
)
from ..linalg.grouping import end_to_end
from ..tones.ranges import Box
from .tables import Cells

_LABEL_BITS = 32


def connected_pieces(labels: Tensor, grid: Grid) -> tuple[Tensor, int]:
    """The 4-connected pieces of equal `(P,)` labels, numbered by first pixel; and their number.

    Negative labels are left out, as -1.
    """
    kept, pattern = labels >= 0, grid.pattern
    begins = (labels != grid.shifted(labels, "left")).view(-1, len(pattern.own))
    begins = (begins | (pattern.column == 0)).flatten() & kept
    runs = begins.cumsum(0, dtype=torch.int32).sub_(1)
    # Two runs that lie one over the other do so where one of them begins.
    meets = (labels == grid.shifted(labels, "down")) & (begins | grid.shifted(begins, "down"))
    places = meets.nonzero()[:, 0]
    links = torch.stack([pick(runs, places), pick(grid.shifted(runs, "down"), places)])
    pieces, count = connected_sets(links.long(), int(runs[-1]) + 1)
    return pick(pieces, runs.clamp_(min=0)).where(kept, -1), count


def kept_in_boxes(pictures: Sequence[Picture], boxes: Sequence[Box]) -> Tensor | None:
    """`(P,)`: the pictures' masks within their boxes; None if none has a mask."""
    if all(picture.mask is None for picture in pictures):
        return None
    true = torch.ones((), dtype=torch.bool, device=pictures[0].values.device)
    masks = (true.expand(each.size) if each.mask is None else each.mask for each in pictures)
    return end_to_end([mask[box] for mask, box in zip(masks, boxes, strict=True)])


def uncropped(
    pixels: Tensor, grid: Grid, pictures: Sequence[Picture], boxes: Sequence[Box]
) -> tuple[Tensor, Grid]:
    """`(P,)` labels within the boxes, on the grid of the whole pictures; -1 outside."""
    sizes = [picture.size for picture in pictures]
    if grid.sizes == sizes:
        return pixels, grid
    padded = [
        pad(inside, (x.start, width - x.stop, y.start, height - y.stop), value=-1)
        for inside, (y, x), (height, width) in zip(grid.split(pixels), boxes, sizes, strict=True)
    ]
    return end_to_end(padded), Grid(sizes, grid.device)


def build_cells(pixels: Tensor, labels: Tensor, grid: Grid, frames: Sequence[int]) -> list[Cells]:
    """Each picture's `Cells`, as views of tables that the batch shares.

    Args:
        pixels: `(P,)` cells, numbered through all the pictures; or -1.
        labels: `(C, S)` each cell's superpixels, by any numbers that are apart within a scale.
    """
    (n_cells, n_scales), n_pictures = labels.shape, len(grid.sizes)
    slots = pixels + 1
    areas, cell_pictures = (
        tally(slots, n_cells + 1)[1:],
        any_of(grid.picture, slots, n_cells + 1)[1:],
    )
    scales = cell_pictures[:, None] * n_scales + torch.arange(n_scales, device=grid.device)
    names, members = ((scales << _LABEL_BITS) + labels).unique(return_inverse=True)
    node_scales, n_nodes = names >> _LABEL_BITS, len(names)

    crossings, _ = grid.crossings(pixels)
    borders, border_rows = distinct_pairs(pick(pixels, crossings), n_cells)
    lengths = tally(border_rows, borders.shape[1])
    edges, border_edges = _edges(pick(members, borders), n_nodes)
    overlaps = _overlaps(members, areas, n_nodes)

    node_pictures = node_scales // n_scales
    cells, nodes = _Rows(cell_pictures, n_pictures), _Rows(node_pictures, n_pictures)
    on_borders = _Rows(pick(cell_pictures, borders[0]), n_pictures)
    on_crossings = _Rows(grid.picture_at(crossings[0]), n_pictures)
    on_edges = _Rows(pick(node_pictures, edges[0]), n_pictures)
    on_overlaps = _Rows(pick(node_pictures, overlaps[0]), n_pictures)
    own_edges = (border_edges.T - on_borders.offsets(on_edges)).clamp(min=-1)
    own_borders = (border_rows - on_crossings.offsets(on_borders))[None]
    own_overlaps = overlaps[:2] - on_overlaps.offsets(nodes)
    tables = {
        "members": (cells, members.T - cells.offsets(nodes)),
        "areas": (cells, areas),
        "borders": (on_borders, torch.cat([borders - on_borders.offsets(cells), lengths[None]])),
        "crossings": (
            on_crossings,
            torch.cat([grid.local_at(crossings.flatten()).view_as(crossings), own_borders]),
        ),
        "edges": (on_edges, edges - on_edges.offsets(nodes)),
        "border_edges": (on_borders, own_edges),
        "overlaps": (on_overlaps, torch.cat([own_overlaps, overlaps[2:]])),
    }
    sizes, kept, *starts = download(
        tally(node_scales, n_pictures * n_scales),
        reduced(areas, cell_pictures, n_pictures, "sum"),
        *(rows.starts for rows, _ in tables.values()),
    )
    parts = {
        name: table.t().int().contiguous().split(np.diff(first).tolist())
        for (name, (_, table)), first in zip(tables.items(), starts, strict=True)
    }
    maps = grid.split(pixels.int().sub_(pick(cells.starts.int(), grid.picture)).clamp_(min=-1))
    return [
        Cells(
            pixels=maps[index],
            **{name: each[index] for name, each in parts.items()},
            sizes=tuple(sizes.reshape(n_pictures, -1)[index].tolist()),
            frame=frames[index],
            masked=bool(kept[index] < grid.areas[index]),
        )
        for index in range(n_pictures)
    ]


class _Rows:
    """Which picture each row of a table belongs to, given that they come picture by picture."""

    def __init__(self, pictures: Tensor, count: int) -> None:
        self.pictures = pictures
        self.starts = torch.searchsorted(pictures, torch.arange(count + 1, device=pictures.device))

    def offsets(self, other: "_Rows") -> Tensor:
        """For each row, where its picture starts in another table."""
        return pick(other.starts, self.pictures)


def _edges(sides: Tensor, n_nodes: int) -> tuple[Tensor, Tensor]:
    """From the `(2, E, S)` nodes beside each border: `(2, M)` edges, and `(E, S)` rows or -1."""
    edges, rows = pairs_apart(sides.flatten(1), n_nodes)
    return edges, (rows - 1).view(sides.shape[1:])


def _overlaps(members: Tensor, areas: Tensor, n_nodes: int) -> Tensor:
    """`(3, K)`: two nodes and the area that they share."""
    keys, rows = (members[:, :, None] * n_nodes + members[:, None]).unique(return_inverse=True)
    each_pair = areas[:, None, None].expand_as(rows)
    shared = reduced(each_pair.flatten(), rows.flatten(), len(keys), "sum")
    return torch.stack([keys // n_nodes, keys % n_nodes, shared])
