"""Several pictures' cells as one padded batch on the device."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..images.working import nominal_area
from ..linalg.batches import size_mask
from .cells import Cells


class CellBatch:
    """B pictures, padded to C cells, S scales and N nodes each; G scales in all.

    Node i of picture b has the id `b * N + i`, and a cell the id `b * C + i`. A picture's last
    node is always padding, so padding has somewhere to point.

    Attributes:
        members: `(B, C, S)` node ids.
        areas: `(B, C)` in pixels.
        edges: `(2, M)` ids of touching nodes.
        scale_sizes: how many nodes each of the G scales has.
        scale_nodes: `(G, n)` the node ids of each scale.
        node_scales: `(B * N,)` each node's scale; G for padding.
        zoom: `(B,)` pixels of the picture to one pixel of a BSDS-sized one.
    """

    def __init__(self, pictures: Sequence[Cells], device: torch.device, dtype: torch.dtype) -> None:
        if len({cells.pixels.device for cells in pictures}) > 1:
            pictures = [cells.to(device) for cells in pictures]
        self.pictures, self.device, self.dtype = tuple(pictures), device, dtype
        self.n_cells = [len(cells.areas) for cells in pictures]
        self.n_nodes = [sum(cells.sizes) for cells in pictures]
        self.n_scales = [len(cells.sizes) for cells in pictures]
        self.width = max(self.n_nodes) + 1
        self.size = len(pictures) * self.width
        self._first = [index * self.width for index in range(len(pictures))]

        shape = (len(pictures), max(self.n_cells), max(self.n_scales))
        members = pictures[0].members.new_full(shape, self.width - 1)
        areas = members.new_zeros(shape[:2])
        for index, cells in enumerate(pictures):
            members[index, : len(cells.areas), : len(cells.sizes)] = cells.members
            areas[index, : len(cells.areas)] = cells.areas
        self.members = members.to(device) + self.upload(self._first)[:, None, None]
        self.areas = areas.to(device).long()
        self.edges = self.join([cells.edges for cells in pictures], self._first).T.contiguous()
        self.zoom = self.upload([_zoom(cells) for cells in pictures]).to(dtype)
        self._index_scales()

    def _index_scales(self) -> None:
        self.scale_sizes = tuple(size for cells in self.pictures for size in cells.sizes)
        ids = np.concatenate(
            [first + np.arange(n) for first, n in zip(self._first, self.n_nodes, strict=True)]
        )
        real = size_mask(self.scale_sizes, max(self.scale_sizes), torch.device("cpu")).numpy()
        scale_nodes, node_scales = (
            np.full(real.shape, self.width - 1),
            np.full(self.size, len(real)),
        )
        scale_nodes[real], node_scales[ids] = ids, real.nonzero()[0]
        self.scale_nodes, self.node_scales = self.upload(scale_nodes), self.upload(node_scales)

    def upload(self, values: Sequence[float] | np.ndarray) -> Tensor:
        array = np.asarray(values)
        return torch.from_numpy(array.astype(np.float32) if array.dtype.kind == "f" else array).to(
            self.device
        )

    def join(self, parts: Sequence[Tensor], offsets: Sequence[int]) -> Tensor:
        """Each picture's indices, shifted by its offset, end to end as int64."""
        shifted = [part + offset for part, offset in zip(parts, offsets, strict=True)]
        return torch.cat(shifted).to(self.device).long()

    @cached_property
    def overlaps(self) -> tuple[Tensor, Tensor, Tensor]:
        """Rows, columns and areas of the pairs of nodes that share pixels, sorted by row."""
        pairs = self.join([cells.overlaps[:, :2] for cells in self.pictures], self._first)
        areas = torch.cat([cells.overlaps[:, 2] for cells in self.pictures])
        return pairs[:, 0].contiguous(), pairs[:, 1].contiguous(), areas.to(self.device, self.dtype)

    @cached_property
    def border_edges(self) -> Tensor:
        """`(E, S)`: the edge that each border is part of at each scale, or M if none."""
        parts, first = [], 0
        for cells in self.pictures:
            missing = (0, max(self.n_scales) - len(cells.sizes))
            part = torch.nn.functional.pad(cells.border_edges, missing, value=-1)
            parts.append((part + first).masked_fill(part < 0, self.edges.shape[1]))
            first += len(cells.edges)
        return torch.cat(parts).to(self.device).long()

    @cached_property
    def border_lengths(self) -> Tensor:
        """`(E,)` in pixels of a BSDS-sized picture."""
        lengths = [cells.borders[:, 2] / _zoom(cells) ** 0.5 for cells in self.pictures]
        return torch.cat(lengths).to(self.device, self.dtype)

    def border_means(self, values: Tensor) -> Tensor:
        """`(M,)` to `(E,)`: the mean over all scales, with 0 for those that lack the border."""
        scales = np.repeat(self.n_scales, [len(cells.borders) for cells in self.pictures])
        table = torch.nn.functional.pad(values, (0, 1))
        on_scales = table.index_select(0, self.border_edges.flatten()).view_as(self.border_edges)
        return on_scales.sum(1) / self.upload(scales)

    def sum_into_edges(self, values: Tensor) -> Tensor:
        """`(E, D)` to `(M, D)`: the sum over each edge's borders."""
        return _spread(values, self.border_edges, self.edges.shape[1] + 1)[:-1]

    @cached_property
    def node_areas(self) -> Tensor:
        """`(B * N,)`."""
        return self.sum_into_nodes(self.areas[..., None].to(self.dtype))[:, 0]

    def sum_into_nodes(self, values: Tensor) -> Tensor:
        """`(B, C, D)` to `(B * N, D)`; `values` must be zero for padding."""
        totals = _spread(values.flatten(0, 1), self.members.flatten(0, 1), self.size)
        return totals * (self.node_scales < len(self.scale_sizes))[:, None]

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


def _spread(values: Tensor, targets: Tensor, size: int) -> Tensor:
    """Add each row of `(n, D)` values to each of its `(n, S)` targets."""
    columns = values.T.contiguous()
    totals = columns.new_zeros(len(columns), size)
    for index in targets.T.contiguous():
        totals.scatter_add_(1, index.expand_as(columns), columns)
    return totals.T
