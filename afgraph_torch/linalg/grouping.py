"""Means of a feature map over the regions of a label map."""

import torch
from torch import Tensor

from .batches import precise

_CHUNK = 1 << 21  # values summed at a time, which bounds the float64 copy


def nearest_positions(size: int, source: int, device: torch.device) -> Tensor:
    """For each of `size` places, the one of `source` places that covers its centre."""
    return (2 * torch.arange(size, device=device) + 1) * source // (2 * size)


def label_sums(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """Sum `(D, h, w)` values over the pixels of each label below `count`, to `(count, D)`.

    A coarser map counts as if enlarged to the `(H, W)` of `labels` by nearest neighbour. Values
    under label -1 are dropped, and may be NaN. Sums are float64: float32 drifts on large regions.
    """
    flat, slots = values.flatten(1), labels.flatten().long() + 1
    if values.shape[1:] != labels.shape:
        rows, columns = (
            nearest_positions(size, source, labels.device)
            for size, source in zip(labels.shape, values.shape[1:], strict=True)
        )
        sources = (rows[:, None] * values.shape[2] + columns).flatten()
        pairs, repeats = (slots * flat.shape[1] + sources).unique(return_counts=True)
        slots = pairs // flat.shape[1]
        flat = flat.T.index_select(0, pairs % flat.shape[1]).T * repeats
    totals = precise(flat.new_zeros(len(flat), count + 1))
    step = max(_CHUNK // len(flat), 1)
    for part, index in zip(flat.split(step, 1), slots.split(step), strict=True):
        totals.scatter_add_(1, index.expand_as(part), precise(part))
    return totals[:, 1:].T
