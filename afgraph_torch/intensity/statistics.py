"""What decides an image's range, measured on its own device for a whole stack at once.

Values are `(B, C, h, w)` floats, and `kept` is `(B, 1, h, w)`. No other pixel counts.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

TAIL = 0.001  # the share of values that may lie beyond each end of the range
_BLOCK = 8


def tails(values: Tensor, kept: Tensor, share: float) -> Tensor:
    """`(B, 2)`: the values that `share` of the kept ones lie below, and above."""
    if not share:
        ends = (
            values.where(kept, torch.inf).amin((1, 2, 3)),
            values.where(kept, -torch.inf).amax((1, 2, 3)),
        )
        return torch.stack(ends, 1)
    most = int(share * values[0].numel()) + 1
    counts = kept.flatten(1).sum(1, keepdim=True) * values.shape[1]
    ranks = (counts * share).long().clamp(max=most - 1)
    highest, lowest = (
        side.where(kept, -torch.inf).flatten(1).topk(most).values.gather(1, ranks)
        for side in (values, -values)
    )
    return torch.cat([-lowest, highest], 1)


def solid_extremes(values: Tensor, kept: Tensor) -> Tensor:
    """`(B, C, 2)`: the least and the greatest value that a square of 3 x 3 pixels reaches."""
    ends = []
    for sign in (-1, 1):
        inner = (sign * values).where(kept, -torch.inf)
        for dim in (2, 3):
            if (length := inner.shape[dim] - 2) > 0:
                one, two, three = (inner.narrow(dim, start, length) for start in range(3))
                inner = one.minimum(two).minimum(three)
        ends.append(sign * inner.amax((2, 3)))
    return torch.stack(ends, 2)


def survey(values: Tensor, kept: Tensor) -> Tensor:
    """`(B, 6)`, after hot pixels have been removed.

    Returns:
        The two ends of the bulk of the values, and the two of all; the share of the bulk's
        variance that lies between blocks of pixels; and how many times farther apart the extreme
        blocks are than neighbouring ones. Noise alone makes both of the last small.
    """
    values = _without_hot_pixels(values, kept)
    bulk, extremes = tails(values, kept, TAIL), tails(values, kept, 0)
    side = min(max(min(values.shape[2:]) // 8, 2), _BLOCK)
    block = min(side, values.shape[2]), min(side, values.shape[3])
    cover = avg_pool2d(kept.to(values.dtype), block, ceil_mode=True)
    whole = cover >= cover.amax((2, 3), keepdim=True) / 2

    def blocks(pixels: Tensor) -> Tensor:
        return avg_pool2d(pixels, block, ceil_mode=True) / cover.clamp(min=1e-6)

    inside = _between(values, kept, bulk)
    coherence = _variance(blocks(inside), whole) / _variance(inside, kept).clamp(min=1e-30)
    standing = _block_contrast(blocks(_between(values, kept, extremes)), whole)
    return torch.cat([bulk, extremes, coherence[:, None], standing[:, None]], 1)


def _without_hot_pixels(values: Tensor, kept: Tensor) -> Tensor:
    """No pixel stays brighter, or darker, than all its neighbours. Thin lines are spared."""
    for _ in range(2):
        padded = pad(values.where(kept, -torch.inf), (1, 1, 1, 1), value=-torch.inf)
        beside = torch.maximum(padded[..., :-2], padded[..., 2:])
        rows = torch.maximum(beside, padded[..., 1:-1])
        around = torch.maximum(
            torch.maximum(rows[..., :-2, :], rows[..., 2:, :]), beside[..., 1:-1, :]
        )
        values = -torch.minimum(values, around).where(around > -torch.inf, values)
    return values


def _between(values: Tensor, kept: Tensor, ends: Tensor) -> Tensor:
    """Scaled to [0, 1] between `(B, 2)` ends. Halving keeps the largest floats from overflowing."""
    low, high = (ends / 2).T[..., None, None, None]
    span = (high - low).clamp(min=torch.finfo(values.dtype).tiny)
    return ((values / 2 - low) / span).clamp(0, 1).where(kept, 0)


def _variance(values: Tensor, kept: Tensor) -> Tensor:
    """`(B,)`: within each channel, summed over them."""
    count = kept.sum((2, 3), keepdim=True).clamp(min=1)
    centred = (values - (values * kept).sum((2, 3), keepdim=True) / count) * kept
    return (centred.square() / count).sum((1, 2, 3))


def _block_contrast(blocks: Tensor, whole: Tensor) -> Tensor:
    """`(B,)`: the span of the blocks over the mean step between neighbours, in the best channel."""
    span = blocks.where(whole, 0).amax((2, 3)) - blocks.where(whole, 1).amin((2, 3))
    steps, pairs = torch.zeros_like(span), torch.zeros_like(span)
    for dim in (2, 3):
        length = whole.shape[dim] - 1
        both = whole.narrow(dim, 0, length) & whole.narrow(dim, 1, length)
        steps += (blocks.diff(dim=dim).abs() * both).sum((2, 3))
        pairs += both.sum((2, 3))
    return (span * pairs / steps.clamp(min=1e-6)).amax(1)
