"""Several images' cells as one padded batch on the device."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ..compat.hook import Restorable
from ..engine.threads import lazy
from ..engine.transfers import move_all, upload
from ..images.working import nominal_area
from ..linalg.batches import padded, real_rows, repeated
from ..linalg.forests import gather
from ..linalg.grouping import concat_flat, group_sums, map_means
from .cells import Cells


class CellBatch(Restorable):
    """B images, padded to C cells, S scales and N nodes each; G scales in all.

    Node i of image b has the id `b * N + i`, and a cell the id `b * C + i`. An image's last
    node is always padding, so padding has somewhere to point. The operations that make a batch
    do not grow with B.

    Attributes:
        pixels: each image's `(H, W)` map of cells.
        members: `(B, C, S)` node ids.
        areas: `(B, C)` in pixels.
        edges: `(2, M)` ids of touching nodes.
        overlaps: rows, columns and areas of the pairs of nodes that share pixels, sorted by row.
        scale_sizes: how many nodes each of the G scales has.
        scale_nodes: `(G, n)` the node ids of each scale.
        node_scales: `(B * N,)` each node's scale; G for padding.
        zoom: `(B,)` pixels of the image to one pixel of a BSDS-sized one.
    """

    def __init__(self, images: Sequence[Cells], device: torch.device, dtype: torch.dtype) -> None:
        self.images, self.device, self.dtype = tuple(images), device, dtype
        self.shapes = [(len(cells.pixels), cells.pixels.shape[1]) for cells in images]
        self.n_cells = [len(cells.areas) for cells in images]
        self.n_nodes = [sum(cells.sizes) for cells in images]
        self.n_scales = [len(cells.sizes) for cells in images]
        self.width = max(self.n_nodes) + 1
        self.size = len(images) * self.width
        self.zoom = self.upload([_zoom(cells) for cells in images], dtype)
        first_nodes = np.arange(len(images)) * self.width

        self.pixels, members, areas, edges, overlaps = self._fetch(
            "pixels", "members", "areas", "edges", "overlaps"
        )
        self.areas = self.padded(torch.cat(areas).long())
        self.members = self.padded(self._side_by_side(members, self.width - 1), self.width - 1)
        self.members += self.upload(first_nodes)[:, None, None]
        self.edges = (torch.cat(edges) + self.repeated(first_nodes, edges)[:, None]).T.contiguous()
        table, first = torch.cat(overlaps), self.repeated(first_nodes, overlaps)
        self.overlaps = table[:, 0] + first, table[:, 1] + first, table[:, 2].to(dtype)
        self._index_scales()

    def _fetch(self, *names: str) -> list[list[Tensor]]:
        """Upload the named tables of every image at once."""
        tables = [getattr(cells, name) for name in names for cells in self.images]
        moved, count = move_all(tables, self.device), len(self.images)
        return [moved[start : start + count] for start in range(0, len(moved), count)]

    def _side_by_side(self, tables: Sequence[Tensor], fill: int) -> Tensor:
        """Each image's `(n, scales)` table, widened to S columns, end to end as int64."""
        if len(set(self.n_scales)) == 1:
            return torch.cat(list(tables)).long()
        most, flat = max(self.n_scales), torch.cat([table.flatten() for table in tables]).long()
        present = (
            torch.arange(most, device=self.device) < self.repeated(self.n_scales, tables)[:, None]
        )
        places = (present.flatten().cumsum(0) - 1).clamp_(min=0)
        return flat.index_select(0, places).view_as(present).where(present, fill)

    def _index_scales(self) -> None:
        self.scale_sizes = tuple(size for cells in self.images for size in cells.sizes)
        ids = np.flatnonzero(np.arange(self.width) < np.array(self.n_nodes)[:, None])
        real = np.arange(max(self.scale_sizes)) < np.array(self.scale_sizes)[:, None]
        scale_nodes = np.full(real.shape, self.width - 1)
        node_scales = np.full(self.size, len(real))
        scale_nodes[real], node_scales[ids] = ids, real.nonzero()[0]
        self.scale_nodes, self.node_scales = self.upload(scale_nodes), self.upload(node_scales)

    def upload(self, values: ArrayLike, dtype: torch.dtype | None = None) -> Tensor:
        return upload(values, self.device, dtype)

    def repeated(
        self, values: ArrayLike, tables: Sequence[Tensor], dtype: torch.dtype | None = None
    ) -> Tensor:
        """Each image's value, for every row of its table."""
        return repeated(values, [len(table) for table in tables], self.device, dtype)

    def padded(self, rows: Tensor, fill: int = 0) -> Tensor:
        """A row for each cell, image after image, to `(B, C, ...)`."""
        return padded(rows, self.n_cells, fill)

    def unpadded(self, table: Tensor) -> Tensor:
        """The reverse of `padded`."""
        return gather(table.flatten(0, 1), real_rows(self.n_cells, table.shape[1], self.device))

    def split_cells(self, rows: np.ndarray) -> list[np.ndarray]:
        """A row for each cell, image after image, to each image's."""
        return np.split(rows, np.cumsum(self.n_cells)[:-1])

    def split_borders(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.split(rows, np.cumsum([len(cells.borders) for cells in self.images])[:-1])

    @lazy
    def slots(self) -> Tensor:
        """`(P,)` for all pixels end to end: `b * (C + 1)`, plus 1 + its cell unless masked."""
        flat = [each.flatten() for each in self.pixels]
        first = np.arange(len(flat)) * (self.areas.shape[1] + 1) + 1
        return concat_flat(self.pixels) + self.repeated(first, flat, torch.int32)

    def slots_at(self, places: Tensor) -> Tensor:
        """`slots[places]`, which for one large image spares making them all."""
        if len(self.pixels) == 1:
            return gather(self.pixels[0].flatten(), places) + 1
        return gather(self.slots, places)

    def by_cell(self, table: Tensor) -> Tensor:
        """A row for each slot, to `(B, C, ...)`."""
        return table.unflatten(0, (len(self.images), -1))[:, 1:]

    def pool(self, maps: Sequence[Tensor]) -> Tensor:
        """One `(D, h, w)` map an image, of any resolution, to `(B, C, D)` means."""
        areas = pad(self.areas, (1, 0)).flatten()
        return self.by_cell(map_means(maps, self.shapes, self.slots, areas, self.dtype))

    @lazy
    def _border_tables(self) -> list[list[Tensor]]:
        return self._fetch("borders", "border_edges")

    @lazy
    def borders(self) -> Tensor:
        """`(E, 3)`: two touching cells, counted within their image, and their border's length."""
        return torch.cat(self._border_tables[0])

    @lazy
    def border_edges(self) -> Tensor:
        """`(E, S)`: the edge that each border is part of at each scale, or M if none."""
        tables = self._border_tables[1]
        own = self._side_by_side(tables, -1)
        first = self.repeated(_starts([len(cells.edges) for cells in self.images]), tables)
        return (own + first[:, None]).masked_fill_(own < 0, self.edges.shape[1])

    @lazy
    def border_lengths(self) -> Tensor:
        """`(E,)` in pixels of a BSDS-sized image."""
        sides = [_zoom(cells) ** 0.5 for cells in self.images]
        return self.borders[:, 2] / self.repeated(sides, self._border_tables[0], self.dtype)

    @lazy
    def crossings(self) -> Tensor:
        """`(3, n)`: two neighbouring pixels, as places in `slots`, and their border."""
        (tables,) = self._fetch("crossings")
        pixels = self.repeated(_starts([each.numel() for each in self.pixels]), tables)
        borders = self.repeated(_starts([len(cells.borders) for cells in self.images]), tables)
        return torch.cat(tables).T + torch.stack([pixels, pixels, borders])

    def border_means(self, values: Tensor) -> Tensor:
        """`(M,)` to `(E,)`: the mean over all scales, with 0 for those that lack the border."""
        on_scales = pad(values, (0, 1)).index_select(0, self.border_edges.flatten())
        scales = self.repeated(self.n_scales, self._border_tables[0])
        return on_scales.view_as(self.border_edges).sum(1) / scales

    def sum_into_edges(self, values: Tensor) -> Tensor:
        """`(E, D)` to `(M, D)`: the sum over each edge's borders."""
        return group_sums(values, self.border_edges, self.edges.shape[1])

    @lazy
    def owners(self) -> Tensor:
        """`(B * C, S)`: as `members`, but padding belongs to no node."""
        members = self.members.flatten(0, 1)
        return members.masked_fill(members % self.width == self.width - 1, self.size)

    @lazy
    def node_areas(self) -> Tensor:
        """`(B * N,)`."""
        areas = self.areas.flatten()[:, None].expand_as(self.owners)
        totals = areas.new_zeros(self.size + 1)
        return totals.scatter_add_(0, self.owners.flatten(), areas.flatten())[:-1].to(self.dtype)

    def sum_into_nodes(self, values: Tensor) -> Tensor:
        """`(B, C, D)` to `(B * N, D)`."""
        return group_sums(values.flatten(0, 1), self.owners, self.size)

    def mean_into_nodes(self, values: Tensor) -> Tensor:
        """Area-weighted means of `(B, C, D)` values, as `(B * N, D)`."""
        totals = self.sum_into_nodes(values * self.areas[..., None])
        return totals / self.node_areas.clamp(min=1)[:, None]

    def sum_into_cells(self, values: Tensor) -> Tensor:
        """`(B * N, D)` to `(B, C, D)`: the sum over each cell's nodes."""
        totals = embedding_bag(self.members.flatten(0, 1), values, mode="sum")
        return totals.view(*self.areas.shape, -1)


def _zoom(cells: Cells) -> float:
    return cells.frame / nominal_area(cells.frame)


def _starts(lengths: Sequence[int]) -> np.ndarray:
    return np.cumsum([0, *lengths[:-1]])
