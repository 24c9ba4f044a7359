"""The fused graph as plain tensors, in PyTorch Geometric's conventions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.transfers import move_all
from ..features.pooling import node_means
from ..images.layout import Layout
from ..linalg.batches import real_rows
from ..linalg.forests import gather
from ..linalg.grouping import group_sums
from ..partition.cell_graph import CellGraph
from ..partition.labelling import paint


class FusionGraph(NamedTuple):
    """N superpixels, image by image and scale by scale, and the E directed edges that Tcut cuts.

    `torch_geometric.data.Data(**graph._asdict())` takes it as it is.

    Attributes:
        x: `(N, C)` mean features, which carry gradients; None if no features were given.
        edge_index: `(2, E)`, both ways and sorted. An edge stays within one scale of one image,
            and every node has a self-loop.
        edge_weight: `(E,)` above 0, which carry gradients.
        area: `(N,)` in pixels.
        scale: `(N,)` counted from 0 in each image.
        batch: `(N,)` each node's image.
        pixel_nodes: `(S, H, W)` an image: the pixel's node at each of the S scales, or -1 if it is
            masked. A stack adds a leading B, with -1 for the scales that an image lacks.
        num_nodes: N.
    """

    x: Tensor | None
    edge_index: Tensor
    edge_weight: Tensor
    area: Tensor
    scale: Tensor
    batch: Tensor
    pixel_nodes: Tensor | list[Tensor]
    num_nodes: int


def batch_graph(
    graph: CellGraph, features: Sequence[Tensor] | None, first_node: int, first_image: int
) -> FusionGraph:
    """Lay out one batch without its padding, with its nodes and images numbered from those."""
    cells, matrix = graph.cells, graph.fused.graph
    count = sum(cells.n_nodes)
    real = real_rows(cells.n_nodes, cells.width, cells.device)
    numbers = real.new_full((cells.size,), -1)
    numbers[real] = torch.arange(first_node, first_node + count, device=cells.device)

    kept = (matrix.values != 0).nonzero()[:, 0]
    keys = gather(matrix.rows * cells.size + matrix.columns, kept)
    keys, repeats = keys.unique(return_inverse=True)
    scales = np.concatenate([np.repeat(range(len(x.sizes)), x.sizes) for x in cells.images])
    maps = paint(gather(numbers, cells.members).mT, cells, -1)
    return FusionGraph(
        x=None if features is None else gather(node_means(features, cells), real),
        edge_index=gather(numbers, torch.stack([keys // cells.size, keys % cells.size])),
        edge_weight=group_sums(gather(matrix.values, kept)[:, None], repeats, len(keys))[:, 0],
        area=gather(cells.node_areas, real).long(),
        scale=cells.upload(scales),
        batch=real // cells.width + first_image,
        pixel_nodes=[each[:n] for each, n in zip(maps, cells.n_scales, strict=True)],
        num_nodes=count,
    )


def joined(parts: Sequence[FusionGraph], layout: Layout, device: torch.device) -> FusionGraph:
    """Join the graphs of a call's batches, which are numbered on from each other."""

    def column(name: str, dim: int = 0) -> Tensor:
        return torch.cat(move_all([getattr(each, name) for each in parts], device), dim)

    maps = move_all([each for part in parts for each in part.pixel_nodes], device)
    if layout is Layout.STACKED:
        most = max(map(len, maps))
        maps = [pad(each, (0, 0, 0, 0, 0, most - len(each)), value=-1) for each in maps]
    return FusionGraph(
        x=None if parts[0].x is None else column("x"),
        edge_index=column("edge_index", 1),
        edge_weight=column("edge_weight"),
        area=column("area"),
        scale=column("scale"),
        batch=column("batch"),
        pixel_nodes=layout.arrange(maps),
        num_nodes=sum(each.num_nodes for each in parts),
    )
