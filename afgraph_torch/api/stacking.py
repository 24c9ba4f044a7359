"""Choosing among images' graphs, and making batches of them."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..partition.image_graph import CUT_OPTIONS, ImageGraph, join_graphs
from ..partition.solution import Solution
from ..pipeline.registry import make_partitioner

_MAX_IMAGES = 256  # in one solve, so that a whole cached data set can be cut too


def chosen_places(index: Any, count: int) -> int | list[int]:
    """Resolve an index as NumPy would, to one place among `count` or to a list of them."""
    if isinstance(index, slice):
        return list(range(count)[index])
    index = index.tolist() if isinstance(index, torch.Tensor | np.ndarray) else index
    if isinstance(index, list):
        return list(map(int, np.arange(count)[index]))
    if not -count <= operator.index(index) < count:
        raise IndexError(f"index {index} is out of range for an Embedding of {count} images")
    return operator.index(index)


def check_alike(graphs: Sequence[ImageGraph]) -> None:
    """Refuse graphs that could not be cut in one solve."""

    def settings(graph: ImageGraph) -> dict[str, Any]:
        options = {name: getattr(graph.options, name) for name in CUT_OPTIONS}
        model = graph.max_gap, graph.merged and graph.merged[1:]
        return options | {"dtype": graph.weights.dtype, "adjacency": model}

    for graph in graphs[1:]:
        first, own = settings(graphs[0]), settings(graph)
        if differing := [name for name in own if own[name] != first[name]]:
            raise ValueError(
                f"the embeddings differ in their {differing[0]}; stack only those of one model"
            )


def batched(graphs: Sequence[ImageGraph], device: torch.device) -> tuple[Solution, ...]:
    """Make the batches. They are kept, so they must not depend on autograd's present modes."""
    parts = []
    with torch.inference_mode(False), torch.enable_grad():
        for start in range(0, len(graphs), _MAX_IMAGES):
            own = graphs[start : start + _MAX_IMAGES]
            places, partitioner = range(start, start + len(own)), make_partitioner(own[0].options)
            parts.append(Solution(join_graphs(own, device), partitioner, places))
    return tuple(parts)
