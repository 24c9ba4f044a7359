"""Region pooling in plain operations, for `torch.compile`, `torch.export` and `torch.func`.

Nothing here depends on a tensor's values, so only shapes are checked. Eager calls take other
routes, which are quicker on a CPU and add up in a fixed order on a GPU.
"""

import torch
from torch import Tensor


def hard_means(features: Tensor, labels: Tensor, count: int) -> Tensor:
    """Average `(B, C, h, w)` features over `(B, H, W)` labels, to `(B, count, C)`."""
    slots = (labels.flatten(1) + 1).clamp(min=0)  # slot 0 is no segment
    rows, columns = (_nearest(labels, features, axis) for axis in (-2, -1))
    places, values = (rows[:, None] * features.shape[3] + columns).flatten(), features.flatten(2)
    batch, channels, n_places = values.shape
    if (count + 1) * n_places <= channels * len(places):  # a table of counts is the smaller
        table = slots.new_zeros(batch, (count + 1) * n_places)
        table = table.scatter_add(1, slots * n_places + places, torch.ones_like(slots))
        return weighted_means(
            values, table.view(batch, count + 1, n_places)[:, 1:].to(values.dtype)
        )
    # Sums of a whole image drift in float32, so each row of pixels is summed first.
    height = labels.shape[1]
    by_row = values.index_select(2, places).view(batch, channels, height, -1)
    index = slots.view(batch, 1, height, -1).expand_as(by_row)
    if count >= labels.shape[2]:
        by_row, index = by_row.flatten(2)[:, :, None], index.flatten(2)[:, :, None]
    sums = by_row.new_zeros(*by_row.shape[:3], count + 1).scatter_add(3, index, by_row).sum(2)
    areas = slots.new_zeros(batch, count + 1).scatter_add(1, slots, torch.ones_like(slots))
    return (sums[..., 1:] / areas[:, None, 1:].clamp(min=1)).mT


def soft_means(features: Tensor, memberships: Tensor) -> Tensor:
    """Average `(B, C, h, w)` features under `(B, k, H, W)` memberships, to `(B, k, C)`."""
    for axis in (2, 3):
        if memberships.shape[axis] != features.shape[axis]:
            shape = list(memberships.shape)
            shape[axis] = features.shape[axis]
            places = _nearest(memberships, features, axis)
            memberships = memberships.new_zeros(shape).index_add(axis, places, memberships)
    return weighted_means(features.flatten(2), memberships.flatten(2))


def weighted_means(values: Tensor, weights: Tensor) -> Tensor:
    """Average `(B, C, n)` values by `(B, k, n)` weights. A value that has no weight may be NaN."""
    values = values.where((weights != 0).any(1, keepdim=True), 0)
    return weights @ values.mT / weights.sum(-1, keepdim=True).clamp(min=1e-12)


def _nearest(labels: Tensor, features: Tensor, axis: int) -> Tensor:
    """For each pixel along an axis, find the place of the features that covers its centre."""
    size = labels.shape[axis]
    return (2 * torch.arange(size, device=labels.device) + 1) * features.shape[axis] // (2 * size)
