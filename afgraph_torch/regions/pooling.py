"""Region pooling and its inverse, for hard labels and soft memberships. Both differentiable."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..api.hints import Array
from ..engine.compiling import untraced
from ..engine.devices import refuse_unreliable
from ..engine.func_transforms import is_transforming
from ..engine.precision import full_precision
from ..engine.transfers import upload
from ..features.pooling import segment_means
from ..images.arrays import as_tensor, check_channels_first, refuse_tokens
from ..images.label_maps import as_integers, seem_divided_by_255
from ..linalg.grouping import group_sums, nearest_positions
from ..presets import check_count
from .traced_pooling import hard_means, soft_means, weighted_means


def pool_regions(features: Array, labels: Array, n_segments: int | None = None) -> Tensor:
    """The mean of a feature map over each segment; zero for a segment without pixels.

    Args:
        features: `([B, ]C, h, w)`. Another resolution than the labels' is resized by nearest
            neighbour. Pixels that belong to no segment may hold NaN.
        labels: `([B, ]H, W)` integers, -1 for no segment; or `([B, ]k, H, W)` memberships,
            or boolean masks. Labels may have an axis for one channel, and be whole floats.
        n_segments: k, for hard labels; by default one more than the largest. With it, the call
            needs no graph break in `torch.compile`, and passes `torch.export`.

    Returns:
        `([B, ]k, C)`.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> af.pool_regions(torch.tensor([[[1.0, 3.0, 8.0]]]), torch.tensor([[0, 0, 1]])).tolist()
        [[2.0], [8.0]]
    """
    if n_segments is not None:
        check_count("n_segments", n_segments)
    features, labels, is_traced = as_tensor(features), as_tensor(labels), _is_traced()
    if not is_traced:
        refuse_tokens("features", features.shape, labels.shape[-2:] if labels.ndim > 1 else (0, 0))
    features, labels, batched = _as_batches("features", features, 3, labels, n_segments)
    if not is_traced:
        check_channels_first("features", features, labels.shape[-2:])
    dtype = features.dtype if features.is_floating_point() else torch.float32
    features = features.to(torch.promote_types(dtype, torch.float32))
    if is_traced:
        means = _traced_means(features, labels, n_segments)
    elif labels.is_floating_point():
        weights = _gathered(labels.to(features.dtype), features.shape[-2:]).flatten(2)
        with full_precision(features.device) as guard_backward:
            guard_backward(means := weighted_means(features.flatten(2), weights))
    else:
        count = _checked_count(labels, n_segments)
        means, _ = segment_means(features.unbind(), labels.unbind(), [count] * len(labels))
        means = means.reshape(len(labels), count, features.shape[1])
    return (means if batched else means[0]).to(dtype)


def paint_regions(values: Array, labels: Array) -> Tensor:
    """Give each pixel its segment's values, or their mix under its memberships.

    Args:
        values: `([B, ]k, C)`.
        labels: as for `pool_regions`. A pixel of no segment gets zeros.

    Returns:
        `([B, ]C, H, W)`.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> af.paint_regions(torch.tensor([[2.0], [8.0]]), torch.tensor([[0, 0, 1]])).tolist()
        [[[2.0, 2.0, 8.0]]]
    """
    values = as_tensor(values)
    count = values.shape[-2] if values.ndim > 1 else None
    values, labels, batched = _as_batches("values", values, 2, labels, count)
    if labels.is_floating_point():
        if labels.shape[1] != values.shape[1]:
            raise ValueError(f"got {values.shape[1]} rows of values for {labels.shape[1]} segments")
        dtype = torch.promote_types(values.dtype, labels.dtype)
        factors = values.mT.to(dtype), labels.flatten(2).to(dtype)
        if _is_traced():
            with _without_autocast(values):
                painted = torch.matmul(*factors)
        else:
            with full_precision(values.device) as guard_backward:
                guard_backward(painted := torch.matmul(*factors))
    else:
        _checked_count(labels, values.shape[1])
        index = (labels.flatten(1)[:, None] + 1).clamp(min=0).expand(-1, values.shape[2], -1)
        painted = pad(values.mT, (1, 0)).gather(2, index)
    painted = painted.unflatten(2, labels.shape[-2:])
    return painted if batched else painted[0]


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or is_transforming()


def _without_autocast(like: Tensor) -> torch.autocast:
    return torch.autocast(like.device.type, enabled=False)


def _traced_means(features: Tensor, labels: Tensor, n_segments: int | None) -> Tensor:
    with _without_autocast(features):
        if labels.is_floating_point():
            return soft_means(features, labels.to(features.dtype))
        return hard_means(features, labels, _checked_count(labels, n_segments))


def _as_batches(
    name: str, data: Array, ndim: int, labels: Array, count: int | None
) -> tuple[Tensor, Tensor, bool]:
    data, labels = as_tensor(data), as_tensor(labels)
    batched = data.ndim == ndim + 1
    labels = _hard_or_soft(
        labels[None] if batched and labels.ndim == 2 else labels, 2 + batched, count
    )
    soft = labels.is_floating_point()
    fits = labels.ndim == 2 + soft + batched and (not batched or len(data) == len(labels))
    if data.ndim not in (ndim, ndim + 1) or not fits:
        raise ValueError(
            f"{name} of shape {tuple(data.shape)} do not go with labels of shape "
            f"{tuple(labels.shape)}; pass ([B, ]{'C, h, w' if ndim == 3 else 'k, C'}) with "
            "integer ([B, ]H, W) labels or float ([B, ]k, H, W) memberships"
        )
    if data.is_mps:
        refuse_unreliable(data.device)
    labels = labels.to(data.device)
    return (data, labels, True) if batched else (data[None], labels[None], False)


def _hard_or_soft(labels: Tensor, ndim: int, count: int | None) -> Tensor:
    """Return int64 labels with `ndim` axes, or float memberships with one more."""
    if _is_traced():  # so values cannot be read, and one channel is told by the number of segments
        has_one_channel = labels.ndim == ndim + 1 and labels.shape[-3] == 1
        is_soft = labels.dtype == torch.bool or (labels.is_floating_point() and count in (None, 1))
        labels = labels.squeeze(-3) if has_one_channel and not is_soft else labels
        return (
            labels.long()
            if labels.ndim == ndim
            else labels.float()
            if labels.dtype == torch.bool
            else labels
        )
    if labels.ndim != ndim + 1:
        return as_integers("labels", labels) if labels.ndim == ndim else labels
    if labels.shape[-3] != 1:
        return labels.float() if labels.dtype == torch.bool else labels
    if labels.is_floating_point() and labels.numel():
        low, high = labels.detach().aminmax()
        if low >= 0 and high <= 1 and not seem_divided_by_255(labels):
            return labels  # the membership of one segment
    return (
        labels.float() if labels.dtype == torch.bool else as_integers("labels", labels.squeeze(-3))
    )


def _checked_count(labels: Tensor, count: int | None) -> int:
    """Return the number of segments, which is `count` if that is given and no label reaches it."""
    if count is not None and torch.compiler.is_compiling():
        torch._assert_async((labels < count).all(), "a label is not below the number of segments")
        return count
    if count is not None and is_transforming():  # under vmap no value can be read
        return count
    if torch.compiler.is_compiling():
        return untraced(_checked_count, "pool_regions needs n_segments to be traced")(labels, None)
    largest = int(labels.max())
    if count is not None and largest >= count:
        raise ValueError(f"found label {largest}, but there are only {count} segments")
    return largest + 1 if count is None else count


def _gathered(memberships: Tensor, size: torch.Size) -> Tensor:
    """Sum `(B, k, H, W)` onto a grid of `size`: the transpose of enlarging by nearest neighbour."""
    for dim, source in zip((2, 3), size, strict=True):
        if memberships.shape[dim] != source:
            places = upload(nearest_positions(memberships.shape[dim], source), memberships.device)
            lines = memberships.movedim(dim, 0)
            totals = group_sums(lines.flatten(1), places, source)
            memberships = totals.unflatten(1, lines.shape[1:]).movedim(0, dim)
    return memberships
