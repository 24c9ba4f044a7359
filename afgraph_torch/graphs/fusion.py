"""Steps 3 to 5 of Algorithm 4: affinity nodes, their graph, and its fusion with adjacency."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batches import real_rows
from ..linalg.grouping import group_sums
from ..linalg.sparse import SparseMatrix
from ..superpixels.batch import CellBatch
from .features import ends
from .nodes import Graph, Nodes, Selector, buckets, subset
from .selection import largest

_FEW_CHANNELS = 32  # with more, pursuit works on N x N tables, and padding costs a CPU more


class Edges(NamedTuple):
    """`(2, M)` node ids and `(M,)` weights. An edge counts both ways, and repeats add up."""

    nodes: Tensor
    weights: Tensor


@torch.no_grad()
def select_affinity_nodes(selector: Selector, nodes: Nodes, size: int) -> Tensor:
    """`(size,)` booleans, by node id."""
    times_chosen = nodes.ids.new_zeros(size)
    allowance = 2_000_000 if nodes.means.shape[-1] <= _FEW_CHANNELS else 300_000
    for bucket in [nodes] if selector is largest else buckets(nodes, allowance):  # it only sorts
        chosen = _checked("selector", selector(bucket), bucket.mask.shape)
        times_chosen.scatter_add_(
            0, bucket.ids.flatten(), (chosen.bool() & bucket.mask).flatten().long()
        )
    return times_chosen > 0


def affinity_edges(graph: Graph, nodes: Nodes, chosen: Tensor, neighbours: int) -> list[Edges]:
    """Build `graph` on the chosen nodes of each scale, and keep its strongest edges."""
    found = []
    for bucket in buckets(subset(nodes, chosen[nodes.ids]), 200_000):
        shape = (*bucket.mask.shape, bucket.mask.shape[1])
        found.append(strongest_edges(_checked("graph", graph(bucket), shape), bucket, neighbours))
    if not all(edges.weights.isfinite().all() for edges in found):
        raise ValueError("the graph returned NaN or infinite weights; they must be finite")
    if share := getattr(graph, "self_loop_share", 0):
        found += [self_loops(edges, share, len(chosen)) for edges in found]
    return found


def strongest_edges(weights: Tensor, nodes: Nodes, count: int) -> Edges:
    """Keep an edge if it is among the `count` heaviest of either of its ends.

    Args:
        weights: `(G, N, N)`, symmetric. The diagonal and the padding are ignored.
    """
    own = torch.arange(weights.shape[1], device=weights.device)[:, None]
    allowed = nodes.mask[:, None] & nodes.mask[..., None] & (own != own.T)
    weights = weights.where(allowed, 0)
    kept, other = weights.max(-1, True) if count == 1 else weights.topk(min(count, len(own)))
    is_kept = torch.zeros_like(allowed).scatter_(2, other, True)
    mutual = is_kept.mT.gather(2, other)
    source = nodes.ids[..., None].expand_as(other)
    target = nodes.ids.gather(1, other.flatten(1)).view_as(other)
    # An edge of weight 0 becomes a self-loop. Else all would meet at one node, in one long row.
    pairs = torch.stack([source, target.where(kept != 0, source)]).flatten(1, 2)
    kept = kept.to(nodes.features.dtype) / (1 + mutual)  # a mutual edge is listed twice
    real = real_rows(nodes.sizes, len(own), weights.device)
    return Edges(
        pairs.index_select(1, real).flatten(1), kept.flatten(0, 1).index_select(0, real).flatten()
    )


def self_loops(edges: Edges, share: float, size: int) -> Edges:
    """Make a loop at each node, which weighs that share of all the node's edges."""
    degrees = group_sums(edges.weights[:, None], edges.nodes.T, size)[:, 0]
    own = torch.arange(size, device=degrees.device)
    return Edges(own.expand(2, -1), degrees * (share / 2))  # a loop too counts both ways


def prune(edges: Edges, size: int) -> Edges:
    """Keep an edge if it is the heaviest of either of its ends."""
    weights = edges.weights.detach()
    heaviest = weights.new_zeros(size)
    heaviest.scatter_reduce_(0, edges.nodes.flatten(), weights.repeat(2), "amax")
    return Edges(
        edges.nodes, edges.weights * (weights >= torch.minimum(*ends(heaviest, edges.nodes)))
    )


def without_chosen(edges: Edges, chosen: Tensor) -> Edges:
    """Drop the edges between two affinity nodes, which their own graph replaces."""
    return Edges(edges.nodes, edges.weights * ~chosen[edges.nodes].all(0))


def fuse(parts: list[Edges], cells: CellBatch) -> SparseMatrix:
    """The block-diagonal W_MS of Eq. 8: all `parts`, and a weight of 1 from each node to itself."""
    pairs = torch.cat([part.nodes for part in parts], 1)
    weights = torch.cat([part.weights for part in parts])
    own = torch.arange(cells.size, device=cells.device)
    loops = (cells.node_areas > 0).to(weights.dtype)
    rows, columns = (torch.cat([a, b, own]) for a, b in (pairs, pairs.flip(0)))
    return SparseMatrix.from_entries(
        rows, columns, torch.cat([weights, weights, loops]), cells.size
    )


def _checked(name: str, result: Tensor, shape: tuple[int, ...]) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"the {name} must return a tensor of shape {tuple(shape)}, got {got}")
    return result
