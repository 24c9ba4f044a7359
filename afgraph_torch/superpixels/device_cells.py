"""Cells and their tables for a batch, made on its device as `Cells.from_members` makes them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.transfers import download
from ..images.checked import CheckedImage
from ..images.grid import Grid
from ..intensity.ranges import Box
from ..linalg.forests import (
    connected_sets,
    distinct_pairs,
    gather,
    pairs_apart,
    representative,
    scatter_reduce,
    tally,
)
from ..linalg.grouping import concat_flat
from .cells import Cells

_LABEL_BITS = 32


def connected_pieces(labels: Tensor, grid: Grid) -> tuple[Tensor, int]:
    """The 4-connected pieces of equal `(P,)` labels, numbered by first pixel; and their number.

    Negative labels are masked, as -1.
    """
    kept, pattern = labels >= 0, grid.pattern
    begins = (labels != grid.shifted(labels, "left")).view(-1, len(pattern.own))
    begins = (begins | (pattern.column == 0)).flatten() & kept
    runs = begins.cumsum(0, dtype=torch.int32).sub_(1)
    # Two runs that lie one over the other do so where one of them begins.
    meets = (labels == grid.shifted(labels, "down")) & (begins | grid.shifted(begins, "down"))
    places = meets.nonzero()[:, 0]
    links = torch.stack([gather(runs, places), gather(grid.shifted(runs, "down"), places)])
    pieces, count = connected_sets(links.long(), int(runs[-1]) + 1)
    return gather(pieces, runs.clamp_(min=0)).where(kept, -1), count


def kept_in_boxes(images: Sequence[CheckedImage], boxes: Sequence[Box]) -> Tensor | None:
    """`(P,)`: the images' masks within their boxes; None if none has a mask."""
    if all(image.mask is None for image in images):
        return None
    true = torch.ones((), dtype=torch.bool, device=images[0].values.device)
    masks = (true.expand(each.size) if each.mask is None else each.mask for each in images)
    return concat_flat([mask[box] for mask, box in zip(masks, boxes, strict=True)])


def uncropped(
    pixels: Tensor, grid: Grid, images: Sequence[CheckedImage], boxes: Sequence[Box]
) -> tuple[Tensor, Grid]:
    """`(P,)` labels within the boxes, on the grid of the whole images; -1 outside."""
    sizes = [image.size for image in images]
    if grid.sizes == sizes:
        return pixels, grid
    padded = [
        pad(inside, (x.start, width - x.stop, y.start, height - y.stop), value=-1)
        for inside, (y, x), (height, width) in zip(grid.split(pixels), boxes, sizes, strict=True)
    ]
    return concat_flat(padded), Grid(sizes, grid.device)


def build_cells(pixels: Tensor, labels: Tensor, grid: Grid, frames: Sequence[int]) -> list[Cells]:
    """Each image's `Cells`, as views of tables that the batch shares.

    Args:
        pixels: `(P,)` cells, numbered through all the images; or -1.
        labels: `(C, S)` each cell's superpixels, by any numbers that are apart within a scale.
    """
    (n_cells, n_scales), n_images = labels.shape, len(grid.sizes)
    slots = pixels + 1
    areas, cell_images = (
        tally(slots, n_cells + 1)[1:],
        representative(grid.image, slots, n_cells + 1)[1:],
    )
    scales = cell_images[:, None] * n_scales + torch.arange(n_scales, device=grid.device)
    names, members = ((scales << _LABEL_BITS) + labels).unique(return_inverse=True)
    node_scales, n_nodes = names >> _LABEL_BITS, len(names)

    crossings, _ = grid.crossings(pixels)
    borders, border_rows = distinct_pairs(gather(pixels, crossings), n_cells)
    lengths = tally(border_rows, borders.shape[1])
    edges, border_edges = _edges(gather(members, borders), n_nodes)
    overlaps = _overlaps(members, areas, n_nodes)

    node_images = node_scales // n_scales
    cells, nodes = _Rows(cell_images, n_images), _Rows(node_images, n_images)
    on_borders = _Rows(gather(cell_images, borders[0]), n_images)
    on_crossings = _Rows(grid.image_at(crossings[0]), n_images)
    on_edges = _Rows(gather(node_images, edges[0]), n_images)
    on_overlaps = _Rows(gather(node_images, overlaps[0]), n_images)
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
        tally(node_scales, n_images * n_scales),
        scatter_reduce(areas, cell_images, n_images, "sum"),
        *(rows.starts for rows, _ in tables.values()),
    )
    parts = {
        name: table.t().int().contiguous().split(np.diff(first).tolist())
        for (name, (_, table)), first in zip(tables.items(), starts, strict=True)
    }
    maps = grid.split(pixels.int().sub_(gather(cells.starts.int(), grid.image)).clamp_(min=-1))
    return [
        Cells(
            pixels=maps[index],
            **{name: each[index] for name, each in parts.items()},
            sizes=tuple(sizes.reshape(n_images, -1)[index].tolist()),
            frame=frames[index],
            masked=bool(kept[index] < grid.areas[index]),
        )
        for index in range(n_images)
    ]


class _Rows:
    """The image that each row of a table belongs to, given that the rows come image by image."""

    def __init__(self, images: Tensor, count: int) -> None:
        self.images = images
        self.starts = torch.searchsorted(images, torch.arange(count + 1, device=images.device))

    def offsets(self, other: "_Rows") -> Tensor:
        """Find where each row's image starts in another table."""
        return gather(other.starts, self.images)


def _edges(sides: Tensor, n_nodes: int) -> tuple[Tensor, Tensor]:
    """Find `(2, M)` edges, and `(E, S)` rows or -1, from the borders' `(2, E, S)` nodes."""
    edges, rows = pairs_apart(sides.flatten(1), n_nodes)
    return edges, (rows - 1).view(sides.shape[1:])


def _overlaps(members: Tensor, areas: Tensor, n_nodes: int) -> Tensor:
    """`(3, K)`: two nodes and the area that they share."""
    keys, rows = (members[:, :, None] * n_nodes + members[:, None]).unique(return_inverse=True)
    each_pair = areas[:, None, None].expand_as(rows)
    shared = scatter_reduce(each_pair.flatten(), rows.flatten(), len(keys), "sum")
    return torch.stack([keys // n_nodes, keys % n_nodes, shared])
