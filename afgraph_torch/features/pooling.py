"""Means of feature maps over cells, superpixels and segments. A map may have any resolution."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.transfers import move_all, upload
from ..images.working import positions_in_copy
from ..intensity.ranges import Box
from ..linalg.batches import repeated, unit_rows
from ..linalg.forests import gather
from ..linalg.grouping import concat_flat, coverage, label_means, map_means, nearest_axes
from ..linalg.sparse import SparseMatrix
from ..superpixels.batch import CellBatch

_FEW_CHANNELS = 8


class Groups(NamedTuple):
    """The pixels of a batch, in the groups over which maps are averaged.

    Attributes:
        shapes: each image's height and width.
        slots: `(P,)` the group of every pixel, image after image.
        areas: `(n,)` pixels in each group; 0 for a group of masked pixels.
    """

    shapes: Sequence[tuple[int, int]]
    slots: Tensor
    areas: Tensor

    @classmethod
    def of_cells(cls, cells: CellBatch) -> "Groups":
        """Group by cells; `cells.by_cell` then gives a result the shape `(B, C, D)`."""
        return cls(cells.shapes, cells.slots, pad(cells.areas, (1, 0)).flatten())

    @classmethod
    def of_segments(cls, labels: Sequence[Tensor], counts: Sequence[int]) -> "Groups":
        """Group by `(H, W)` labels, each below its count. Group 0 holds the negative labels."""
        flat, shapes = concat_flat(labels).long(), [(len(each), each.shape[1]) for each in labels]
        first = repeated(np.cumsum(counts) - counts, [h * w for h, w in shapes], flat.device)
        slots = (flat + first + 1).masked_fill(flat < 0, 0)
        areas = slots.new_zeros(1 + sum(counts)).scatter_add_(0, slots, slots.sign())
        return cls(shapes, slots, areas)


def segment_means(
    maps: Sequence[Tensor], labels: Sequence[Tensor], counts: Sequence[int]
) -> tuple[Tensor, Tensor]:
    """Return the `(n, D)` means and `(n,)` areas of all segments, image after image.

    Args:
        maps: `(D, h, w)` an image, which count as if resized by nearest neighbour.
        labels: `(H, W)` an image, each below its count, and negative for no segment.
    """
    groups = Groups.of_segments(labels, counts)
    return map_means(maps, *groups, maps[0].dtype)[1:], groups.areas[1:]


def node_means(maps: Sequence[Tensor], cells: CellBatch) -> Tensor:
    """Average one `(D, h, w)` map an image over the superpixels, to `(B * N, D)`."""
    maps = move_all(maps, cells.device)
    if len(maps[0]) <= _FEW_CHANNELS or 16 * sum(x[0].numel() for x in maps) > len(cells.slots):
        return cells.mean_into_nodes(cells.pool(maps))
    # Many channels at few places: one sparse product, with no table of cells in between.
    slots, sources, repeats = coverage(maps, nearest_axes(maps, cells.shapes), cells.slots)
    owners = pad(cells.owners.view_as(cells.members), (0, 0, 1, 0), value=cells.size)
    nodes = gather(owners.flatten(0, 1), slots)
    real = (nodes < cells.size).flatten().nonzero()[:, 0]
    nodes, pairs = gather(nodes.flatten(), real), real // nodes.shape[1]
    shares = gather(repeats, pairs) / gather(cells.node_areas, nodes)
    means = SparseMatrix.from_entries(nodes, gather(sources, pairs), shares, cells.size)
    return means @ concat_flat(maps).T.to(cells.dtype).contiguous()


def block_means(maps: Sequence[Tensor], side: int, groups: Groups, dtype: torch.dtype) -> Tensor:
    """Average `(D, h, w)` maps whose values each stand for `side` x `side` pixels, to `(n, D)`."""
    axes = [
        (np.arange(height) // side, np.arange(width) // side) for height, width in groups.shapes
    ]
    owners, sources, repeats = coverage(maps, axes, groups.slots)
    if len(maps[0]) > _FEW_CHANNELS and all(each.stride(0) == 1 for each in maps):
        # Each block's channels lie together, so one sparse product is several times as fast.
        rows = [each.permute(1, 2, 0).flatten(0, 1) for each in maps]
        areas = gather(groups.areas, owners)
        shares = (repeats * areas.sign() / areas.clamp(min=1)).to(dtype)
        means = SparseMatrix.from_entries(owners, sources, shares, len(groups.areas))
        return means @ (torch.cat(rows) if len(rows) > 1 else rows[0]).to(dtype)
    values = concat_flat(maps).index_select(1, sources) * repeats
    return label_means(values, owners, groups.areas, dtype)


def token_means(maps: Sequence[Tensor], boxes: Sequence[Box], groups: Groups) -> Tensor:
    """Scale tokens to unit length, enlarge them bilinearly, and average them, to `(n, D)`.

    The enlarged maps are never made. Each quarter of a token's patch takes the value at its own
    centre, so the means are one sparse product. A token without a pixel in a group may be NaN.

    Args:
        maps: `(D, h, w)` an image.
        boxes: the part of each image that its map covers.
    """
    grids = np.array([each.shape[1:] for each in maps])
    quarters = [torch.empty(0, *sides) for sides in (2 * grids).tolist()]
    axes = [
        (positions_in_copy(shape[0], box[0], rows), positions_in_copy(shape[1], box[1], columns))
        for shape, box, (rows, columns) in zip(groups.shapes, boxes, 2 * grids, strict=True)
    ]
    owners, places, pixels = coverage(quarters, axes, groups.slots)
    kept = (gather(groups.areas, owners) > 0).nonzero()[:, 0]
    kept = gather(kept, gather(owners, kept).argsort(stable=True))
    owners, places, pixels = (gather(each, kept) for each in (owners, places, pixels))

    corners, tokens = _four_nearest_tokens(places, grids), concat_flat(maps).T
    is_seen = corners.new_zeros(len(tokens), dtype=torch.bool).index_fill_(0, corners[:, 0], True)
    weights = upload([9, 3, 3, 1], tokens.device, tokens.dtype) * is_seen[corners]
    shares = pixels.to(tokens.dtype) / gather(groups.areas, owners) / weights.sum(1)
    entries = owners[:, None].expand_as(corners), corners, weights * shares[:, None]
    rows, columns, values = (each.flatten() for each in entries)
    means = SparseMatrix.from_entries(rows, columns, values, len(groups.areas), ordered=True)
    return means @ unit_rows(tokens.contiguous().where(is_seen[:, None], 0))


def _four_nearest_tokens(places: Tensor, grids: np.ndarray) -> Tensor:
    """Find the `(n, 4)` tokens around quarters of patches: own, beside, over or under, diagonal.

    Args:
        places: `(n,)` among the quarters of all images, end to end.
        grids: `(B, 2)` each image's rows and columns of tokens.
    """
    counts = grids.prod(1)
    table = upload(np.vstack([grids.T, np.cumsum(counts) - counts]), places.device)
    image = torch.searchsorted(4 * table[2], places, right=True) - 1
    height, width, first = table.index_select(1, image)
    inside = places - 4 * first

    def own_and_next(quarter: Tensor, side: Tensor) -> Tensor:
        own = quarter // 2
        return torch.stack([own, (own + 2 * (quarter % 2) - 1).clamp(min=0).minimum(side - 1)], 1)

    rows = own_and_next(inside // (2 * width), height) * width[:, None] + first[:, None]
    return (rows[:, :, None] + own_and_next(inside % (2 * width), width)[:, None]).flatten(1)


def joined_over_tiles(
    tiles: Iterable[tuple[Tensor, Tensor, Tensor]], count: int
) -> tuple[Tensor, Tensor]:
    """Join the tiles' means into the `(count, D)` means and `(count,)` areas of whole segments.

    Args:
        tiles: for each, its `(n,)` distinct labels from -1, their `(n, D)` means and their areas.
    """
    totals = areas = torch.zeros(())
    for labels, means, own_areas in tiles:
        if not totals.ndim:
            totals = means.new_zeros(count + 1, means.shape[1])
            areas = own_areas.new_zeros(count + 1)
        # No row occurs twice, so the order of a GPU's additions cannot matter.
        totals.index_add_(0, labels + 1, means * own_areas[:, None])
        areas.index_add_(0, labels + 1, own_areas)
    return totals[1:] / areas[1:, None].clamp(min=1), areas[1:]
