"""The file of `Embedding.save`: images' graphs as a versioned `.npz` archive, without pickle.

Touching superpixels are listed by their sorted numbers, so a file does not depend on the order in
which a device or a release finds them.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..engine.devices import CPU
from ..images.layout import Layout
from ..io.npz import read_archive, write_archive
from ..presets import Options
from ..superpixels.cells import Cells
from ..superpixels.container import stored_cells
from .image_graph import CUT_OPTIONS, ImageGraph, Merged, move_graphs
from .trees import Tree

FORMAT_VERSION = 1

_BY_EDGE = ("weights", "boundary_probability", "dissimilarity")


def write_graphs(
    path: str | os.PathLike[str], graphs: Sequence[ImageGraph], layout: Layout
) -> None:
    arrays: dict[str, Any] = {"count": len(graphs), "layout": layout.value}
    with torch.no_grad():
        for index, graph in enumerate(move_graphs(graphs, CPU)):
            arrays |= {f"{name}_{index}": value for name, value in _arrays(graph).items()}
    write_archive(path, FORMAT_VERSION, arrays)


def read_graphs(path: str | os.PathLike[str]) -> tuple[list[ImageGraph], Layout]:
    with read_archive(path, FORMAT_VERSION, "a readable file of an Embedding") as archive:
        graphs = [_graph(archive, f"_{index}") for index in range(int(archive["count"]))]
        return graphs, Layout(str(archive["layout"]))


def _arrays(graph: ImageGraph) -> dict[str, Any]:
    cells, order = graph.cells, _edge_order(graph.cells)
    about = {
        "options": {name: getattr(graph.options, name) for name in CUT_OPTIONS},
        "max_gap": graph.max_gap,
        "merged": graph.merged and graph.merged[1:],
        "upright": cells.upright,
    }
    tables = {name: each.detach().numpy() for name, each in graph.tensors().items()}
    tables |= {name: tables[name][order] for name in _BY_EDGE}
    tables |= {"cells": cells.pixels.numpy(), "labels": cells.labels().numpy()}
    if graph.merged is not None:  # whose hierarchy needs no dissimilarity
        del tables["dissimilarity"]
        tables |= graph.merged.tree._asdict()
    return {"about": json.dumps(about, default=float)} | {
        name: np.asfortranarray(each) if name in ("affinity_edges", "merges") else each
        for name, each in tables.items()  # a column is smooth, and so compresses well
    }


def _graph(archive: Mapping[str, np.ndarray], suffix: str) -> ImageGraph:
    about = json.loads(str(archive["about" + suffix]))
    cells = stored_cells(archive["cells" + suffix], archive["labels" + suffix])
    places, merged = np.argsort(_edge_order(cells)), None
    names = _BY_EDGE if about["merged"] is None else (*_BY_EDGE[:2], _BY_EDGE[1])
    by_edge = [archive[name + suffix] for name in names]
    pairs, weights = (archive[f"affinity_{name}{suffix}"] for name in ("edges", "weights"))
    if about["merged"] is not None:
        tree = Tree(*(np.ascontiguousarray(archive[name + suffix]) for name in Tree._fields))
        _check_pairs(tree.merges, tree.strengths, len(cells.areas), len(cells.areas) - 1)
        merged = Merged(tree, *about["merged"])
    _check_pairs(pairs, weights, sum(cells.sizes), len(pairs))
    if any(each.shape != places.shape for each in by_edge):
        raise ValueError("its weights and superpixels do not match")
    tables = *(each[places] for each in by_edge), np.ascontiguousarray(pairs), weights
    touching, probability, dissimilarity, edges, affinities = map(torch.tensor, tables)
    return ImageGraph(
        replace(cells, upright=about["upright"]),
        Options(**about["options"]),
        touching,
        probability,
        dissimilarity,
        edges,
        affinities,
        about["max_gap"],
        merged,
    )


def _check_pairs(pairs: np.ndarray, values: np.ndarray, limit: int, count: int) -> None:
    """The kernels do not check bounds, so a file's indices are checked here."""
    is_shaped = pairs.shape == (count, 2) and values.shape == (count,) and pairs.dtype.kind == "i"
    if not (is_shaped and ((pairs >= 0) & (pairs < limit)).all()):
        raise ValueError("its edges and superpixels do not match")


def _edge_order(cells: Cells) -> np.ndarray:
    return np.lexsort(np.sort(cells.edges.numpy(), 1).T)
