"""One image's graph apart from any batch, so that graphs can be cached, shuffled and stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import download, move_all
from ..graphs.fusion import Edges, fuse
from ..graphs.stage import AdjacencyGraph
from ..linalg.forests import gather, tally
from ..presets import Options
from ..superpixels.batch import CellBatch
from ..superpixels.cells import Cells, move_cells
from .cell_graph import CellGraph
from .tcut import TransferCut
from .trees import Agglomeration, Tree

# All that still matters once the graph is fused.
CUT_OPTIONS = ("pixel_weight", "taper", "partition", "kmeans", "detail", "seed")


class Merged(NamedTuple):
    """An image's hierarchy by a boundary model, which need not be kept once it has merged.

    Attributes:
        is_spectral: whether it merged by eigenvectors too.
    """

    tree: Tree
    threshold: float
    is_spectral: bool


@dataclass(frozen=True, eq=False)
class ImageGraph:
    """An image's cells, with M pairs of touching superpixels and A further edges.

    Attributes:
        options: of which only `CUT_OPTIONS` count.
        weights: `(M,)` in the fused graph, in the order of `cells.edges`.
        boundary_probability, dissimilarity, max_gap: see `AdjacencyGraph`.
        affinity_edges: `(A, 2)` superpixels.
        affinity_weights: `(A,)`.
        candidates: its regions as objects, if its model ranks them.
    """

    cells: Cells
    options: Options
    weights: Tensor
    boundary_probability: Tensor
    dissimilarity: Tensor
    affinity_edges: Tensor
    affinity_weights: Tensor
    max_gap: float | None = None
    merged: Merged | None = None
    candidates: Any = None

    def tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle arrays, since each tensor that leaves a loader's worker would hold a file open."""
        tensors = self.tensors()
        arrays = dict(zip(tensors, download(*tensors.values()), strict=True))
        return _rebuilt, (vars(self) | arrays, self.weights.device)


def _rebuilt(fields: dict[str, Any], device: torch.device) -> ImageGraph:
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    tensors = move_all([torch.tensor(each) for each in arrays.values()], device)
    fields.update(zip(arrays, tensors, strict=True))
    return ImageGraph(**fields)


def move_graphs(graphs: Sequence[ImageGraph], device: torch.device) -> list[ImageGraph]:
    """Move several images' graphs by two copies."""
    tables, cells = [x.tensors() for x in graphs], move_cells([x.cells for x in graphs], device)
    moved = iter(move_all([tensor for table in tables for tensor in table.values()], device))
    return [
        replace(graph, cells=own, **{name: next(moved) for name in names})  # type: ignore[arg-type]
        for graph, own, names in zip(graphs, cells, tables, strict=True)
    ]


def split_graph(graph: CellGraph, options: Options) -> list[ImageGraph]:
    """Take a batch apart. It is fused first, and merged if it has a boundary model."""
    cells, adjacency = graph.cells, graph.adjacency
    touching, *similar = graph.fused.edges
    nodes = torch.cat([touching.nodes[:, :0], *(each.nodes for each in similar)], 1)
    weights = torch.cat([touching.weights[:0], *(each.weights for each in similar)])
    # Loops of weight 0 only pad a batch.
    owners = (nodes[0] // cells.width).where(weights != 0, len(cells.images))
    *counts, _ = tally(owners, len(cells.images) + 1).tolist()
    order = owners.argsort(stable=True)[: sum(counts)]
    pairs = (gather(nodes.T, order) % cells.width).int().split(counts)

    sizes = [len(each.edges) for each in cells.images]
    by_edge = touching.weights, adjacency.boundary_probability, adjacency.dissimilarity
    kept = Options(**{name: getattr(options, name) for name in CUT_OPTIONS})
    merged: Sequence[Merged | None] = [None] * len(sizes)
    if (criterion := adjacency.criterion) is not None and criterion.threshold is not None:
        about = float(criterion.threshold), graph.merges_spectrally
        merged = [Merged(tree, *about) for tree in graph.trees]
    return list(
        map(
            ImageGraph,
            cells.images,
            repeat(kept),
            *(each.clone().split(sizes) for each in by_edge),
            pairs,
            gather(weights, order).split(counts),
            repeat(adjacency.max_gap),
            merged,
            repeat(None) if adjacency.region_model is None else graph.candidates(),
        )
    )


def join_graphs(graphs: Sequence[ImageGraph], device: torch.device) -> CellGraph:
    """Make one batch of images' graphs, which have the same options."""
    first, tables = graphs[0], [each.tensors() for each in graphs]
    moved = move_all([tensor for table in tables for tensor in table.values()], device)
    weights, probability, dissimilarity, pairs, affinities = (
        torch.cat(moved[start :: len(tables[0])]) for start in range(len(tables[0]))
    )
    cells = CellBatch([each.cells for each in graphs], device, weights.dtype)
    starts = cells.repeated(
        np.arange(len(graphs)) * cells.width, [x.affinity_edges for x in graphs]
    )
    edges = [Edges(cells.edges, weights), Edges(pairs.T + starts, affinities)]

    adjacency = AdjacencyGraph(weights, probability, dissimilarity, max_gap=first.max_gap)
    if first.merged is not None:
        trees = [each.merged.tree for each in graphs if each.merged is not None]
        adjacency = adjacency._replace(criterion=_KnownTrees(trees, *first.merged[1:]))
    if all(each.candidates is not None for each in graphs):
        adjacency = adjacency._replace(region_model=_KnownRegions([x.candidates for x in graphs]))
    return CellGraph(cells, adjacency, partial(_fused, edges, cells, first.options), None)


def _fused(edges: list[Edges], cells: CellBatch, options: Options) -> TransferCut:
    """The result is kept, so it must not depend on the autograd modes of its first use."""
    with torch.inference_mode(False), torch.enable_grad():
        return TransferCut(fuse(edges, cells), cells, options.pixel_weight, edges)


class _KnownTrees(NamedTuple):
    """A `MergeCriterion` whose work is done."""

    trees: Sequence[Tree]
    threshold: float
    is_spectral: bool
    eigenvectors: None = None

    def start(self, cells: CellBatch, embedding: Tensor | None) -> list[Agglomeration]:
        return list(map(Agglomeration.finished, self.trees))


class _KnownRegions(NamedTuple):
    """A `RegionModel` whose tables are on the host already."""

    regions: Sequence[Any]

    def candidates(self, graph: CellGraph) -> Sequence[Any]:
        return self.regions
