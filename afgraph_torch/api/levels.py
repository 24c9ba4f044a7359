"""An image's hierarchy as plain arrays, for choosing regions by hand."""

from typing import Any, NamedTuple

import numpy as np

from ..engine.transfers import download
from ..partition.region_selection import distinct_nodes
from ..partition.region_tree import RegionTree
from .embedding import Embedding


class Levels(NamedTuple):
    """A tree over an `(H, W)` map of cells.

    Attributes:
        areas: `(2C - 1,)` of its nodes.
        is_distinct: `(2C - 1,)`: the nodes that are left without their near-duplicates.
        automatic_count: how many segments the automatic cut has.
    """

    cells: np.ndarray
    tree: RegionTree
    areas: np.ndarray
    is_distinct: np.ndarray
    automatic_count: int


def levels_of(embedding: Embedding[Any]) -> Levels:
    """List the levels of an embedding's only image.

    Among duplicates the ranker chooses, or else the longest-lived wins.
    """
    (solution,) = embedding._parts
    cells, graph = solution.cells, solution.graph
    pixels, pairs, areas = download(
        cells.pixels[0], cells.borders[:, :2].contiguous(), cells.areas[0]
    )
    tree = RegionTree.of(graph.trees[0], pairs)
    scores, areas = (
        tree.heights[tree.parents] - tree.heights,
        tree.region_sums(areas[:, None])[:, 0],
    )
    if graph.adjacency.region_model is not None:
        (candidates,) = graph.candidates()
        scores = candidates.ranker(candidates.preset_nodes.features)
    return Levels(
        pixels, tree, areas, distinct_nodes(tree, areas, scores), solution.counts(None)[0]
    )
