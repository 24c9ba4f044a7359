"""Disjoint sets in torch. Sets are always numbered in the order of their lowest members."""

import torch
from torch import Tensor

from ..engine.devices import CPU, abilities
from ..engine.transfers import move_all

_JUMPS = 5  # between two checks; each halves every path


def pick(table: Tensor, rows: Tensor) -> Tensor:
    """`table[rows]`, without the checks and copies of indexing."""
    return table.index_select(0, rows.flatten()).view(*rows.shape, *table.shape[1:])


def scatter_extremes(
    table: Tensor, index: Tensor, values: Tensor, how: str, dim: int = 0, include_self: bool = True
) -> Tensor:
    """`table.scatter_reduce_`, by way of the host if the device cannot for int64."""
    if table.dtype != torch.int64 or abilities(table.device).int64_extremes:
        return table.scatter_reduce_(dim, index, values, how, include_self=include_self)
    copy, index, values = move_all([table, index, values], CPU)
    return table.copy_(copy.scatter_reduce_(dim, index, values, how, include_self=include_self))


def number_trees(parent: Tensor) -> tuple[Tensor, int]:
    """Each element's tree, and their number. Two elements may be each other's parent."""
    own = torch.arange(len(parent), device=parent.device)
    parent = torch.minimum(parent, own).where(pick(parent, parent) == own, parent)
    while True:
        for _ in range(_JUMPS):
            parent, before = pick(parent, parent), parent
        lowest = pick(scatter_extremes(own.clone(), parent, own, "amin"), parent)
        numbers = (lowest == own).cumsum(0)
        moving, count = torch.stack([(parent != before).sum(), numbers[-1]]).tolist()
        if not moving:
            return pick(numbers - 1, lowest), count


def connected_sets(links: Tensor, count: int) -> tuple[Tensor, int]:
    """Which set each of `count` elements is in once all `(2, n)` links are made; and how many."""
    sets = torch.arange(count, device=links.device)
    while links.shape[1]:
        lower, upper = links.aminmax(dim=0)
        parent = scatter_extremes(torch.arange(count, device=links.device), upper, lower, "amin")
        merged, count = number_trees(parent)
        sets, links = pick(merged, sets), pick(merged, links)
        links = links.index_select(1, (links[0] != links[1]).nonzero()[:, 0])
    return sets, count


def distinct_pairs(pairs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The distinct unordered pairs of `(2, n)` numbers under `count`, sorted; and each's row."""
    lower, upper = pairs.aminmax(dim=0)
    keys, rows = upper.add(lower, alpha=count).unique(return_inverse=True)
    return torch.stack([keys // count, keys % count]), rows


def reduced(values: Tensor, sets: Tensor, count: int, how: str) -> Tensor:
    """The "sum", "amin" or "amax" of the integer rows of each set. It is exact in any order."""
    table = values.new_zeros(count, *values.shape[1:])
    index = sets.view(-1, *[1] * (values.ndim - 1)).expand_as(values)
    if how == "sum":
        return table.scatter_add_(0, index, values)
    return scatter_extremes(table, index, values, how, include_self=False)
