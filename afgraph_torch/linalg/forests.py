"""Disjoint sets in torch. Sets are always numbered in the order of their lowest members."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.devices import CPU, capabilities
from ..engine.transfers import move_all


def gather(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, without the checks and copies of indexing."""
    if rows.ndim == 1:
        return table.index_select(0, rows)
    return table.index_select(0, rows.flatten()).view(*rows.shape, *table.shape[1:])


def scatter_extremes(
    table: Tensor, index: Tensor, values: Tensor, how: str, dim: int = 0, include_self: bool = True
) -> Tensor:
    """`table.scatter_reduce_`, by way of the host if the device cannot for int64."""
    if table.dtype != torch.int64 or capabilities(table.device).int64_extremes:
        return table.scatter_reduce_(dim, index, values, how, include_self=include_self)
    copy, index, values = move_all([table, index, values], CPU)
    return table.copy_(copy.scatter_reduce_(dim, index, values, how, include_self=include_self))


def number_trees(parent: Tensor, jumps: int = 5) -> tuple[Tensor, int]:
    """Each element's tree, and their number. Two elements may be each other's parent.

    Args:
        jumps: between two checks; each halves every path.
    """
    own = torch.arange(len(parent), dtype=torch.int32, device=parent.device)
    top = parent = parent.int()  # half as much to fetch
    while True:
        for _ in range(jumps):
            top, before = gather(top, top), top
        roots = top.minimum(gather(parent, top))  # paths into a pair end at either of the two
        lowest = gather(own.scatter_reduce(0, roots.long(), own, "amin"), roots)
        numbers = (lowest == own).cumsum(0, dtype=torch.int32)
        moving, count = torch.stack([(top != before).any(), numbers[-1]]).tolist()
        if not moving:
            return gather(numbers.sub_(1), lowest).long(), count


def connected_sets(links: Tensor, count: int) -> tuple[Tensor, int]:
    """Find the set of each of `count` elements after `(2, n)` links, and count the sets."""
    sets = torch.arange(count, device=links.device)
    while links.shape[1]:
        lower, upper = links.aminmax(dim=0)
        parent = scatter_extremes(torch.arange(count, device=links.device), upper, lower, "amin")
        merged, count = number_trees(parent, jumps=7)
        sets, links = gather(merged, sets), gather(merged, links)
        links = links.index_select(1, (links[0] != links[1]).nonzero()[:, 0])
    return sets, count


def distinct_pairs(pairs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The distinct unordered pairs of `(2, n)` numbers under `count`, sorted; and each's row."""
    lower, upper = pairs.aminmax(dim=0)
    keys, rows = upper.add(lower, alpha=count).unique(return_inverse=True)
    return torch.stack([keys // count, keys % count]), rows


def pairs_apart(pairs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """List the distinct pairs of different numbers.

    A pair of one number twice gets row 0, and the rest count from 1.
    """
    lower, upper = pairs.aminmax(dim=0)
    keys = pad(upper.add(lower, alpha=count).mul_(lower != upper), (1, 0))  # 0 is there for sure
    keys, rows = keys.unique(return_inverse=True)
    return torch.stack([keys[1:] // count, keys[1:] % count]), rows[1:]


def scatter_reduce(values: Tensor, sets: Tensor, count: int, how: str) -> Tensor:
    """The "sum", "amin" or "amax" of the integer rows of each set. It is exact in any order."""
    table = values.new_zeros(count, *values.shape[1:])
    index = sets.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    if how == "sum":
        return table.scatter_add_(0, index, values)
    return scatter_extremes(table, index, values, how, include_self=False)


def representative(values: Tensor, sets: Tensor, count: int) -> Tensor:
    """Each set's value, where all its members have the same."""
    return values.new_zeros(count).scatter_(0, sets, values)


def tally(sets: Tensor, count: int) -> Tensor:
    """Each set's number of members. Unlike `bincount`, it does not wait."""
    return sets.new_zeros(count).scatter_add_(0, sets, sets.new_ones(1).expand_as(sets))
