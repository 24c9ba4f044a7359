"""AF-graph: Algorithm 4 of Zhang, Liu, He, Pan and Guo (2021). A batch in, a solution out."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..engine.precision import full_precision
from ..features.encoder import given_cell_means
from ..features.pooling import node_means
from ..graphs.features import describe_nodes
from ..graphs.fusion import (
    Edges,
    affinity_edges,
    fuse,
    prune,
    select_affinity_nodes,
    without_chosen,
)
from ..graphs.nodes import Graph, Nodes, Selector
from ..graphs.stage import ImageBatch
from ..partition.cell_graph import CellGraph
from ..partition.solution import Solution
from ..partition.tcut import TransferCut
from ..presets import Options
from ..superpixels.batch import CellBatch
from .oversegmenting import StageHook, make_cells, no_hook
from .samples import Sample
from .stages import Pipeline


def solve(
    pipeline: Pipeline,
    samples: Sequence[Sample],
    device: torch.device,
    on_stage: StageHook = no_hook,
) -> Solution:
    """The adjacency graph is built now. The later steps run when a cut first needs them."""
    options, affinity = pipeline.options, pipeline.affinity
    with full_precision(device) as guard_backward:
        batch = build_batch(pipeline, samples, device, on_stage)
        cells, nodes = batch.cells, batch.nodes

        # Connect the superpixels that touch.
        adjacency = affinity.adjacency(batch)
        touching = Edges(cells.edges, adjacency.weights)
        if options.prune_adjacency:
            touching = prune(touching, cells.size)
        guard_backward(
            touching.weights,
            adjacency.boundary_probability,
            nodes.features,
            nodes.means,
            nodes.colours,
        )
        on_stage("adjacency graph", [touching.weights])

    stages = options, affinity.selector, affinity.graph
    rest = partial(fuse_graphs, *stages, cells, nodes, touching, torch.is_grad_enabled(), on_stage)
    graph = CellGraph(cells, adjacency, rest, options.workers, samples[0].cell_map)
    if pipeline.must_fuse_at_once:
        _ = graph.tcut
    # The partitioner makes the last step, from the fused graph to k segments.
    return Solution(graph, pipeline.partitioner, [sample.place for sample in samples])


def build_batch(
    pipeline: Pipeline,
    samples: Sequence[Sample],
    device: torch.device,
    on_stage: StageHook = no_hook,
) -> ImageBatch:
    """Over-segment at several scales, and find the mean feature of every superpixel."""
    images, cells, colours, maps, statistics, encoded = make_cells(
        pipeline, samples, device, on_stage
    )
    crops, seed = [sample.crop for sample in samples], pipeline.options.seed
    given = [sample.features for sample in samples if sample.features is not None]
    if pipeline.encoder is not None and given:
        encoded = given_cell_means(given, cells)
    elif pipeline.encoder is not None and encoded is None:
        encoded = pipeline.encoder.cell_means(images, crops, cells)
        on_stage("encoder", [encoded])

    node_colours, has_features = cells.mean_into_nodes(colours), bool(given) or encoded is not None
    if has_features:
        means = node_means(given, cells) if encoded is None else cells.mean_into_nodes(encoded)
        nodes = describe_nodes(_checked(means), cells, seed, node_colours)
    else:
        nodes = describe_nodes(node_colours, cells, seed)
    on_stage("features", [nodes.means])
    return ImageBatch(images, crops, cells, colours, nodes, has_features, maps, statistics, encoded)


def _checked(means: Tensor) -> Tensor:
    """The means are checked and not the maps, since masked pixels may hold anything."""
    if not (0 * means.detach()).sum().isfinite():  # quicker than `isfinite().all()`
        raise ValueError(
            "features hold NaN or infinite values; replace them, or leave them out with mask="
        )
    return means


def fuse_graphs(
    options: Options,
    selector: Selector,
    graph: Graph | None,
    cells: CellBatch,
    nodes: Nodes,
    touching: Edges,
    gradients: bool,
    on_stage: StageHook,
) -> TransferCut:
    """Build Tcut's eigenproblem from the adjacency graph, in the autograd modes of `solve`."""
    with (
        torch.inference_mode(touching.weights.is_inference()),
        torch.set_grad_enabled(gradients),
        full_precision(cells.device) as guard_backward,
    ):
        similar = []
        if graph is not None:
            # Select the affinity nodes of each scale (Algorithm 2).
            chosen = select_affinity_nodes(selector, nodes, cells.size)
            on_stage("node selection", [chosen])

            # Build their affinity graph (Algorithm 3), which updates the adjacency graph.
            similar = affinity_edges(graph, nodes, chosen, options.neighbours)
            if options.fusion == "replace":
                touching = without_chosen(touching, chosen)
            on_stage("affinity graph", [edges.weights for edges in similar])

        # Fuse all scales (Eq. 8), and connect the pixels to their superpixels.
        edges = [touching, *similar]
        tcut = TransferCut(fuse(edges, cells), cells, options.pixel_weight, edges)
        guard_backward(*tcut.tensors)
        on_stage("fusion", tcut.tensors[:1])
    return tcut
