"""AF-graph: Algorithm 4 of Zhang, Liu, He, Pan and Guo (2021). A batch in, a solution out."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import torch
from torch import Tensor

from .cells.batch import CellBatch
from .cells.specks import SMALL_FRAME, without_specks
from .contour.borders import look
from .contour.model import FittedModel
from .engine.devices import abilities
from .engine.precision import full_precision
from .engine.stream import Engine
from .graphs.adjacency import no_adjacency
from .graphs.features import cell_colours, describe_nodes, node_features
from .graphs.fusion import Edges, affinity_edges, fuse, prune, select_affinity_nodes, without_chosen
from .graphs.nodes import Graph, Nodes, Selector
from .graphs.scene import Adjacency, Readings, Scene, View
from .images.picture import Picture, move_pictures
from .mosaic.assembly import read_in_tiles
from .partition.solution import Solution
from .partition.tcut import TransferCut
from .presets import Options
from .samples import Sample, cells_of

_MOST_WITH_GRADIENTS = 8_000_000

Lap = Callable[[str, Sequence[Tensor]], object]
"""Told each stage's name and results as it ends, so that the benchmark can time and check it."""


def _untimed(_stage: str, _results: Sequence[Tensor]) -> None:
    """The `Lap` of a call that nobody times."""


class Method(Protocol):
    """The pieces that a preset chooses. `AFGraph` is one."""

    options: Options
    adjacency: Adjacency | None
    selector: Selector
    graph: Graph | None


def solve(
    method: Method, samples: Sequence[Sample], device: torch.device, lap: Lap = _untimed
) -> Solution:
    """From the pictures to the adjacency graph. The solution goes on as far as its uses need."""
    options = method.options
    with full_precision(device) as cover:
        scene = build_scene(method, samples, device, lap)
        lap("features", [scene.nodes.means])

        weights, evidence, apart = (method.adjacency or no_adjacency)(scene)
        touching = Edges(scene.cells.edges, weights)
        if options.prune_adjacency:
            touching = prune(touching, scene.cells.size)
        cover(touching.weights, apart, scene.nodes.features, scene.nodes.means)
        lap("adjacency graph", [touching.weights])
    pieces = options, method.selector, method.graph
    rest = partial(fused, *pieces, scene.cells, scene.nodes, touching, torch.is_grad_enabled(), lap)
    solution = Solution(scene.cells, rest, evidence, options, [x.place for x in samples], apart)
    if _is_watched(method):
        _ = solution.tcut
    return solution


def _is_watched(method: Method) -> bool:
    """Whether a user could tell when the affinity graph is built, which then cannot wait."""
    if method.graph is None:
        return False
    parts = [x for x in (method.selector, method.graph) if isinstance(x, torch.nn.Module)]
    modules = [module for part in parts for module in part.modules()]
    return (
        callable(method.options.selector)
        or callable(method.options.graph)
        or any(x._forward_hooks or x._forward_pre_hooks for x in modules)
        or any(x.requires_grad for part in parts for x in part.parameters())
    )


def fused(
    options: Options,
    selector: Selector,
    graph: Graph | None,
    cells: CellBatch,
    nodes: Nodes,
    touching: Edges,
    gradients: bool,
    lap: Lap,
) -> TransferCut:
    """From there to Tcut's eigenproblem, in the modes of autograd that the first half had."""
    with (
        torch.inference_mode(touching.weights.is_inference()),
        torch.set_grad_enabled(gradients),
        full_precision(cells.device) as cover,
    ):
        alike = []
        if graph is not None:
            chosen = select_affinity_nodes(selector, nodes, cells.size)
            lap("node selection", [chosen])
            alike = affinity_edges(graph, nodes, chosen, options.neighbours)
            if options.fusion == "replace":
                touching = without_chosen(touching, chosen)
            lap("affinity graph", [edges.weights for edges in alike])

        tcut = TransferCut(fuse([touching, *alike], cells), cells, options.pixel_weight)
        cover(*tcut.tensors)
        lap("fusion", tcut.tensors[:1])
    return tcut


def build_scene(
    method: Method, samples: Sequence[Sample], device: torch.device, lap: Lap = _untimed
) -> Scene:
    """Bring a batch to the device, and find the mean feature of every superpixel."""
    options = method.options
    given = [each.features for each in samples if each.features is not None]
    tensors = [*given, *(each.picture.values for each in samples)]
    double = any(x.dtype == torch.float64 for x in tensors) and abilities(device).float64
    dtype = torch.float64 if double else torch.float32
    windows = [each.window for each in samples]
    if samples[0].in_tiles and not needs_gradients(method, samples[0]):
        cells, colours, readings = tiled_look(method, samples[0], device)
        means = node_features(given, cells) if given else cells.mean_into_nodes(colours)
        nodes = describe_nodes(means, cells, options.seed)
        return Scene(
            [samples[0].picture], windows, cells, colours, nodes, bool(given), None, readings
        )
    pictures = move_pictures([each.picture for each in samples], device)
    views = first_look(method, samples, pictures, dtype)
    if views:
        lap("network", [view.along for view in views])
    frame = SMALL_FRAME if options.adjacency == "objects" else None
    found = without_specks(cells_of(samples, pictures, options, views), frame)
    cells = CellBatch(found, device, dtype)
    lap("superpixels", [cells.areas])
    colours = cell_colours(pictures, cells)
    means = node_features(given, cells) if given else cells.mean_into_nodes(colours)
    nodes = describe_nodes(means, cells, options.seed)
    return Scene(pictures, windows, cells, colours, nodes, bool(given), views)


def needs_gradients(method: Method, sample: Sample) -> bool:
    """Whether autograd follows the network. Tiles would lose that, so it is then worked whole."""
    learned = method.adjacency.parameters() if isinstance(method.adjacency, FittedModel) else ()
    if not (
        torch.is_grad_enabled() and any(x.requires_grad for x in (sample.picture.values, *learned))
    ):
        return False
    if math.prod(sample.picture.size) > _MOST_WITH_GRADIENTS:
        raise ValueError(
            f"gradients through a picture of over {_MOST_WITH_GRADIENTS:,} pixels would take too "
            "much memory; pass crops, set working_pixels, or work under torch.no_grad()"
        )
    return True


def tiled_look(
    method: Method, sample: Sample, device: torch.device
) -> tuple[CellBatch, Tensor, Readings]:
    assert isinstance(method.adjacency, FittedModel)
    engine = Engine(device, method.options.workers, method.options.batch_size)
    return read_in_tiles(sample.picture, sample.cells, method.adjacency.edges, engine, sample.title)


def first_look(
    method: Method, samples: Sequence[Sample], pictures: Sequence[Picture], dtype: torch.dtype
) -> list[View] | None:
    """What the boundary model sees, where the superpixels are to be made from that."""
    if method.options.oversegmenter != "watershed" or not isinstance(method.adjacency, FittedModel):
        return None
    return look(method.adjacency.edges, pictures, [each.window for each in samples], dtype)
