"""Sums over groups that come out the same in every run, on every device.

A GPU's `scatter_add` adds floats in whatever order its threads arrive. The last bit then varies,
and node selection turns that into other labels.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import move_all
from ..kernels.regions import block_tally
from .batches import to_float64

Axes = tuple[np.ndarray, np.ndarray]  # a number for each row of an image, and for each column

_CHUNK = 1 << 21  # values summed at a time on a CPU, which bounds the float64 copy
_DROPPED_PER_ROW = 64


def group_sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Add `(n, D)` rows up in their own order, to `(count, D)`. For groups of modest size.

    Args:
        groups: `(n,)`, or `(n, S)` to add each row to S groups. Group `count` is dropped.
    """
    groups = groups.reshape(len(values), -1 if len(values) else 1)
    if values.is_cpu:
        columns = values.T.contiguous()
        totals = columns.new_zeros(len(columns), count + 1)
        for index in groups.T.contiguous():
            totals.scatter_add_(1, index.expand_as(columns), columns)
        return totals[:, :count].T
    flat = groups.flatten()
    # Each group is summed serially, so what is dropped is shared out over many spare ones.
    spare = torch.arange(len(flat), device=flat.device) // _DROPPED_PER_ROW + count
    ordered, order = flat.where(flat < count, spare).int().sort(stable=True)
    n_rows = count + len(flat) // _DROPPED_PER_ROW + 1
    starts = torch.searchsorted(ordered, torch.arange(n_rows, device=flat.device).int())
    return torch.embedding_bag(values.contiguous(), order // groups.shape[1], starts)[0][:count]


def label_means(values: Tensor, labels: Tensor, areas: Tensor, dtype: torch.dtype) -> Tensor:
    """The `(len(areas), D)` means of `(D, n)` values over groups of any size.

    Args:
        labels: `(n,)`, below `len(areas)`.
        areas: what to divide each sum by. A label of area 0 gets zeros, and may hold NaN.
    """
    if values.is_cpu:  # in float64, since float32 drifts on large regions
        totals = values.new_zeros(len(values), len(areas), dtype=torch.float64)
        step = max(_CHUNK // len(values), 1)
        for part, index in zip(values.split(step, 1), labels.split(step), strict=True):
            totals.scatter_add_(1, index.long().expand_as(part), part.double())
        return (totals.where(areas > 0, 0) / areas.clamp(min=1)).T.to(dtype)
    kept = values.where((areas > 0).index_select(0, labels), 0)
    means: Tensor = _FixedPointMeans.apply(kept, labels.long(), areas.clamp(min=1), dtype)
    return means.T


class _FixedPointMeans(torch.autograd.Function):
    """Integers add up exactly in any order. Each channel is scaled to fill 62 bits."""

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, labels: Tensor, areas: Tensor, dtype: torch.dtype
    ) -> Tensor:
        ctx.save_for_backward(labels, areas)
        ctx.dtype = values.dtype
        peak = values.abs().amax(1, keepdim=True).clamp(min=1e-18)
        power = (62 - values.shape[1].bit_length() - peak.log2().ceil()).clamp(max=126)
        scale = _power_of_two(power).to(values.dtype) + 0 * peak  # NaN, if a value is not finite
        totals = labels.new_zeros(len(values), len(areas))
        totals.scatter_add_(1, labels.expand_as(values), (values * scale).long())
        means = to_float64(totals) / to_float64(scale) / to_float64(areas)
        return means.to(dtype).to(values.device)

    @staticmethod
    def backward(ctx: Any, to_means: Tensor) -> tuple[Tensor | None, ...]:
        labels, areas = ctx.saved_tensors
        return (to_means / areas).to(ctx.dtype).index_select(1, labels), None, None, None


def _power_of_two(power: Tensor) -> Tensor:
    """Exactly, which `exp2` does not promise: written straight into a float32's exponent."""
    return ((power.int() + 127) << 23).view(torch.float32)


def nearest_positions(size: int, source: int) -> np.ndarray:
    """Find, for each of `size` places, the one of `source` places that covers its centre."""
    return (2 * np.arange(size) + 1) * source // (2 * size)


def outer_sums(axes: Sequence[Axes], device: torch.device) -> Tensor:
    """`rows[:, None] + columns` for each pair, flattened end to end. Only the axes are uploaded."""
    if len({(len(y), len(x)) for y, x in axes}) == 1:
        sides = [torch.from_numpy(np.stack(side)) for side in zip(*axes, strict=True)]
        y, x = move_all(sides, device)
        return (y[..., None] + x[:, None]).flatten()
    moved = move_all([torch.from_numpy(axis) for pair in axes for axis in pair], device)
    return concat_flat([y[:, None] + x for y, x in zip(moved[::2], moved[1::2], strict=True)])


def concat_flat(maps: Sequence[Tensor]) -> Tensor:
    """`(..., h, w)` maps of any sizes as one `(..., n)`."""
    if len(maps) > 2 and len({each.shape for each in maps}) == 1:  # in two calls, however many
        return torch.stack(list(maps), -3).flatten(-3)
    flat = [each.flatten(-2) for each in maps]
    return flat[0] if len(flat) == 1 else torch.cat(flat, -1)


def map_means(
    maps: Sequence[Tensor],
    sizes: Sequence[tuple[int, int]],
    labels: Tensor,
    areas: Tensor,
    dtype: torch.dtype,
) -> Tensor:
    """Average `(D, h, w)` maps over the labels of images of `sizes`, which lie end to end.

    A map of another size counts as if resized to its image by nearest neighbour.
    """
    values = concat_flat(maps)
    if all(each.shape[1:] == size for each, size in zip(maps, sizes, strict=True)):
        return label_means(values, labels, areas, dtype)
    pair_labels, sources, repeats = coverage(maps, nearest_axes(maps, sizes), labels)
    return label_means(values.T.index_select(0, sources).T * repeats, pair_labels, areas, dtype)


def nearest_axes(maps: Sequence[Tensor], sizes: Sequence[tuple[int, int]]) -> list[Axes]:
    """Find the row and the column of its map that each row and column of an image falls in."""
    return [
        (nearest_positions(height, each.shape[1]), nearest_positions(width, each.shape[2]))
        for each, (height, width) in zip(maps, sizes, strict=True)
    ]


def coverage(
    maps: Sequence[Tensor], axes: Sequence[Axes], labels: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each label and place among the maps that meet, and in how many pixels."""
    flat_axes, first = [], 0
    for (_, height, width), (rows, columns) in zip((x.shape for x in maps), axes, strict=True):
        flat_axes.append((first + rows * width, columns))
        first += height * width
    if labels.is_cpu:
        parts = labels.split([len(rows) * len(columns) for rows, columns in axes])
        tables = [block_tally(x.numpy(), *pair) for x, pair in zip(parts, flat_axes, strict=True)]
        owners, places, counts = torch.from_numpy(np.hstack(tables))
        return owners, places, counts
    keys = outer_sums(flat_axes, labels.device).add_(labels, alpha=first)
    runs, lengths = keys.unique_consecutive(return_counts=True)  # far fewer to sort
    pairs, rows_of_runs = runs.unique(return_inverse=True)
    return (
        pairs // first,
        pairs % first,
        torch.zeros_like(pairs).scatter_add_(0, rows_of_runs, lengths),
    )
