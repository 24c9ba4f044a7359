"""The pipeline taken apart, so that each stage can be timed alone."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..graphs.features import cell_colours, describe_nodes
from ..graphs.fusion import Edges, affinity_edges, fuse, select_affinity_nodes, without_chosen
from ..images.picture import load_picture
from ..linalg.kmeans import kmeans
from ..linalg.library_kmeans import library_kmeans
from ..model import AFGraph
from ..partition.tcut import N_VECTORS, transfer_cut, transfer_operator
from ..superpixels.batch import CellBatch

Jobs = dict[str, Callable[[], Any]]


def stage_jobs(image: np.ndarray, device: torch.device) -> tuple[Jobs, Jobs]:
    """The `paper` preset's stages on one image, each given its input; and the solvers' peers."""
    model = AFGraph(device=device)
    adjacency, graph, weight = model.adjacency, model.graph, model.options.pixel_weight
    assert adjacency is not None
    assert graph is not None
    rgb, superpixels = load_picture(image).rgb, model.oversegment(image)
    embedding = model.embed(image, superpixels)

    def features() -> Any:
        cells = CellBatch(superpixels._cells, device, torch.float32)
        return cells, describe_nodes(cell_colours([rgb], cells), cells, 0)

    cells, nodes = features()
    chosen = select_affinity_nodes(model.selector, nodes, cells.size)
    edges = affinity_edges(graph, nodes, chosen, 1)

    def fusion() -> Any:
        touching = Edges(cells.edges, adjacency(nodes, cells))
        return fuse([without_chosen(touching, chosen), *edges], cells)

    fused = fusion()
    operator, _ = transfer_operator(fused, cells, weight)
    dense = operator(torch.eye(cells.width, device=device)[None])
    points, areas = embedding._parts[0].cut_points([10]), cells.areas.float()
    stages: Jobs = {
        "superpixels (CPU)": lambda: model.oversegment(image),
        "upload and features": features,
        "node selection": lambda: select_affinity_nodes(model.selector, nodes, cells.size),
        "KSC graph": lambda: affinity_edges(graph, nodes, chosen, 1),
        "adjacency and fusion": fusion,
        "Tcut, 40 vectors": lambda: transfer_cut(fused, cells, weight, N_VECTORS),
        "cut, k = 10": lambda: embedding.cut(10),
    }
    peers: Jobs = {
        "eigensolver: ours": stages["Tcut, 40 vectors"],
        "eigensolver: dense eigh": lambda: torch.linalg.eigh(dense),
        "k-means: ours": lambda: kmeans(points, areas, [10]),
        "k-means: fast-pytorch-kmeans": lambda: library_kmeans(points, areas, [10]),
    }
    return stages, peers
