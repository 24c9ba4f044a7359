"""Weighted k-means++ (Arthur and Vassilvitskii 2007), with a k of its own for each problem."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .batches import size_mask, take_rows, uniform

_SAMPLE = 384
_SAME = 4e-6  # squared distance, over the largest squared length, under which points are one
_CHECK_EVERY = 3
_MAX_STEPS = 300
_SETTLED = 2e-3  # relative fall in cost between two checks


class Clustering(NamedTuple):
    """`(B, N)` labels below each problem's k, and the Lloyd steps made on the whole set."""

    labels: Tensor
    converged: bool
    steps: int


@torch.no_grad()
def kmeans(
    points: Tensor, weights: Tensor, counts: Sequence[int], seed: int = 0, restarts: int = 4
) -> Clustering:
    """Cluster `(B, N, D)` points of `(B, N)` weights, zero for padding.

    The restarts compete on a small weighted sample, and the winner is refined on all points.
    Fewer than k clusters come back only where there are fewer distinct points.
    """
    sample, sample_weights = priority_sample(points, weights, max(counts), seed)
    centres, alive = seed_centres(sample, sample_weights, counts, seed, restarts)
    centres, cost, _, _ = _lloyd(sample, sample_weights, centres, alive)
    # Restarts often find one partition; rounding must not decide between them.
    best = (cost <= cost.amin(1, keepdim=True) * (1 + 1e-4)).to(torch.uint8).argmax(1)
    batch = torch.arange(len(points), device=points.device)
    centres, alive = centres[batch, best, None], alive[batch, best, None]
    centres, _, converged, steps = _lloyd(points, weights, centres, alive)
    return Clustering(assign(points, weights, centres[:, 0], alive[:, 0], counts), converged, steps)


def priority_sample(points: Tensor, weights: Tensor, k: int, seed: int) -> tuple[Tensor, Tensor]:
    """Heavy points for sure, light ones by lot, weighted without bias (Duffield et al. 2007)."""
    size = max(_SAMPLE, 4 * k)
    priority = pad(weights / uniform((weights.shape[1],), seed, weights), (0, 1))
    top, rows = priority.topk(min(size + 1, priority.shape[1]))
    rows = rows[:, :-1].clamp(max=weights.shape[1] - 1)
    kept = torch.maximum(weights.gather(1, rows), top[:, -1:]) * (top[:, :-1] > 0)
    return take_rows(points, rows), kept


def seed_centres(
    points: Tensor, weights: Tensor, counts: Sequence[int], seed: int, restarts: int
) -> tuple[Tensor, Tensor]:
    """`(B, R, K, D)` centres, and `(B, R, K)`: which of them are in use.

    Each draw is a race of exponential clocks, whose winner rounding seldom changes.
    """
    size, squares = points.shape[1], points.square().sum(-1, keepdim=True)
    # left . right is a squared distance, less the resolution, times the right point's weight.
    left = torch.cat([-2 * points, squares - _resolution(points)[..., None], squares**0], -1)
    right = (torch.cat([points, squares**0, squares], -1) * weights[..., None]).mT
    clocks = uniform((max(counts), restarts, max(size, _SAMPLE)), seed + 1, points)[..., :size]
    odds = weights[:, None]
    picks: list[Tensor] = []
    scores: list[Tensor] = []
    for speed in -1 / (clocks * (1 - 1e-6)).log():
        score, pick = (odds * speed).max(-1)
        reach = left.gather(1, pick[..., None].expand(-1, -1, left.shape[-1])) @ right
        odds = torch.minimum(odds, reach) if picks else reach
        picks.append(pick)
        scores.append(score)
    wanted = size_mask(counts, max(counts), points.device)[:, None]
    return take_rows(points, torch.stack(picks, -1)), (torch.stack(scores, -1) > 0) & wanted


def assign(
    points: Tensor, weights: Tensor, centres: Tensor, alive: Tensor, counts: Sequence[int]
) -> Tensor:
    """Each point's nearest of `(B, K, D)` centres. An empty cluster takes the farthest point."""
    wanted = size_mask(counts, centres.shape[1], points.device)
    numbers = torch.arange(centres.shape[1], dtype=points.dtype, device=points.device)
    scores = torch.baddbmm(_bias(centres, alive)[..., None], centres, points.mT)
    nearest = scores.amax(1, keepdim=True)
    labels = scores.eq_(nearest).mul_(numbers[:, None]).amax(1).long()
    for _ in range(2 * max(counts)):
        empty = wanted & (weights.new_zeros(alive.shape).scatter_add_(1, labels, weights) == 0)
        if not empty.any():
            break
        errors = (points - take_rows(centres, labels)).square().sum(-1) * (weights > 0)
        worst, row = errors.max(1, keepdim=True)
        needed = empty.any(1, keepdim=True) & (worst > _resolution(points))
        if not needed.any():
            break
        slot, point = empty.to(torch.uint8).argmax(1, keepdim=True), take_rows(points, row)
        labels = slot.where(needed & ((points - point).square().sum(-1) < errors), labels)
        centres = point.where((needed & (numbers == slot))[..., None], centres)
    return labels


def _resolution(points: Tensor) -> Tensor:
    return _SAME * points.square().sum(-1).amax(1, keepdim=True)


def _bias(centres: Tensor, alive: Tensor) -> Tensor:
    """With this, x . c + bias is largest for the nearest centre in use."""
    return torch.where(alive, centres.square().sum(-1) * -0.5, -1e30)


def _lloyd(
    points: Tensor, weights: Tensor, centres: Tensor, alive: Tensor
) -> tuple[Tensor, Tensor, bool, int]:
    """Refine `(B, R, K, D)` centres; returns them, the `(B, R)` costs, convergence and steps."""
    batch, restarts, count, _ = centres.shape
    centres, alive = centres.flatten(1, 2), alive.flatten(1)
    lifted = pad(points, (0, 1), value=1.0)
    weighted, across = lifted * weights[..., None], lifted.mT
    spread = (weighted[..., :-1] * points).sum((1, 2))[:, None]
    cost = torch.full((batch, restarts), torch.inf, dtype=points.dtype, device=points.device)
    moving = alive
    for step in range(_MAX_STEPS):
        scores = torch.cat([centres, _bias(centres, alive)[..., None]], -1) @ across
        by_restart = scores.view(batch, restarts, count, -1)
        nearest = by_restart.amax(2, keepdim=True)
        if step % _CHECK_EVERY == 0:
            previous, cost = (
                cost,
                (spread - 2 * (nearest[:, :, 0] * weights[:, None]).sum(-1)).relu(),
            )
            falling = previous - cost > _SETTLED * cost + 1e-6 * spread
            if not falling.any():
                break
            moving = (moving.view(batch, restarts, count) & falling[..., None]).flatten(1)
        by_restart.eq_(nearest)
        sums = scores @ weighted
        mass = sums[..., -1:]
        centres = torch.where(moving[..., None] & (mass > 0), sums[..., :-1] / mass, centres)
    return centres.view(batch, restarts, count, -1), cost, step < _MAX_STEPS - 1, step
