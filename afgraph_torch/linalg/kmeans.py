"""Weighted k-means++ (Arthur and Vassilvitskii 2007), with a k of its own for each problem.

Inside, points are columns with a 1 appended. One product then scores every point against every
centre, and another sums each cluster together with its mass.
"""

from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .batches import size_mask, take_rows, uniform

_SAMPLE = 512
_SAME = 4e-6  # squared distance, over the largest squared length, under which points are one
_MAX_STEPS, _STEPS_A_WAIT = 300, 3
_SETTLED = 5e-3  # relative fall in cost between two checks
_CLOCKS = 64  # sets of random numbers; a larger k uses them again
_MANY_RESTARTS, _AT_ONCE = 128, 8
_FAR = 1e30
_OWN_WEIGHT = 1e-20  # of a centre in its own mean: nothing, but it keeps an empty cluster in place
_ROUNDING = 2e-6  # of a cost, as a share of the points' spread


class Clustering(NamedTuple):
    """`(B, N)` labels below each problem's k, and the steps that were made."""

    labels: Tensor
    converged: bool
    steps: int


@torch.no_grad()
def kmeans(
    points: Tensor, weights: Tensor, counts: Sequence[int], seed: int = 0, restarts: int = 3
) -> Clustering:
    """Cluster `(B, N, D)` points of `(B, N)` weights, zero for padding.

    The restarts compete on a small weighted sample, and the winner is refined on all points.
    Fewer than k clusters come back only where there are fewer distinct points.
    """
    restarts = restarts if max(counts) <= _CLOCKS else 1
    sample, sample_weights = priority_sample(points, weights, max(counts), seed)
    centres, alive = seed_centres(sample, sample_weights, counts, seed, restarts)
    converged, steps = True, 0
    if restarts > 1:
        centres, _, cost, converged, steps = _lloyd(sample, sample_weights, centres, alive, 3)
        # Restarts often find one partition; rounding must not decide between them.
        best = (cost <= cost.amin(1, True) * (1 + 1e-4)).to(torch.uint8).argmax(1)
        batch = torch.arange(len(points), device=points.device)
        centres, alive = centres[batch, best, None], alive[batch, best, None]
    final = _lloyd(points, weights, centres, alive, 1)
    labels = fill_empty(points, weights, final.centres[:, 0], _labels(final.members[:, 0]), counts)
    return Clustering(labels, converged and final.converged, steps + final.steps)


@torch.no_grad()
def thorough_kmeans(points: Tensor, weights: Tensor, count: int, seed: int) -> Tensor:
    """The `(N,)` labels of one problem: the best of many restarts, each run out on all points."""
    points, weights = points[None], weights[None]
    starts, alive = seed_centres(points, weights, [count], seed, _MANY_RESTARTS)
    runs: list[tuple[float, Tensor]] = []
    for centres, used in zip(starts.split(_AT_ONCE, 1), alive.split(_AT_ONCE, 1), strict=True):
        found = _lloyd(points, weights, centres, used, 1, settled=0)
        runs += zip(found.cost[0].tolist(), _labels(found.members[0]), strict=True)
    return min(runs, key=lambda run: run[0])[1]


def priority_sample(points: Tensor, weights: Tensor, k: int, seed: int) -> tuple[Tensor, Tensor]:
    """Priority sampling (Duffield et al. 2007): heavy points always, and light ones at random."""
    priority = pad(weights / uniform((weights.shape[1],), seed, weights), (0, 1))
    top, rows = priority.topk(min(max(_SAMPLE, 4 * k) + 1, priority.shape[1]))
    rows = rows[:, :-1].clamp(max=weights.shape[1] - 1)
    kept = torch.maximum(weights.gather(1, rows), top[:, -1:]) * (top[:, :-1] > 0)
    return points.mT.gather(2, rows[:, None].expand(-1, points.shape[2], -1)).mT, kept


def seed_centres(
    points: Tensor, weights: Tensor, counts: Sequence[int], seed: int, restarts: int
) -> tuple[Tensor, Tensor]:
    """`(B, R, K, D)` centres, and `(B, R, K)`: which of them are in use.

    Each draw takes the least of exponential variates, which rounding seldom changes.
    """
    size, squares = points.shape[1], points.square().sum(-1, keepdim=True)
    ones = torch.ones_like(squares)
    # left . right is a squared distance, less the resolution, times the right point's weight.
    left = torch.cat([-2 * points, squares - _SAME * squares.amax(1, True), ones], -1)
    right = torch.cat([points.mT, ones.mT, squares.mT], 1) * weights[:, None]
    clocks = uniform((_CLOCKS, restarts, max(size, _SAMPLE)), seed + 1, points)
    speeds = (-1 / (clocks[: max(counts), :, :size] * (1 - 1e-6)).log()).unbind()
    odds, row = weights[:, None], (-1, -1, left.shape[-1])
    picks: list[Tensor] = []
    scores: list[Tensor] = []
    for speed in islice(cycle(speeds), max(counts)):
        score, pick = (odds * speed).max(-1, keepdim=True)
        reach = left.gather(1, pick.expand(row)).bmm(right)
        odds = torch.minimum(odds, reach) if picks else reach
        picks.append(pick)
        scores.append(score)
    wanted = size_mask(counts, max(counts), points.device)[:, None]
    return take_rows(points, torch.cat(picks, -1)), (torch.cat(scores, -1) > 0) & wanted


def fill_empty(
    points: Tensor, weights: Tensor, centres: Tensor, labels: Tensor, counts: Sequence[int]
) -> Tensor:
    """Give each empty cluster the point farthest from its own of `(B, K, D)` centres."""
    wanted = size_mask(counts, centres.shape[1], points.device)
    for _ in range(2 * max(counts)):
        empty = wanted & (weights.new_zeros(wanted.shape).scatter_add_(1, labels, weights) == 0)
        if not empty.any():
            break
        errors = (points - take_rows(centres, labels)).square().sum(-1) * (weights > 0)
        worst, row = errors.max(1, keepdim=True)
        needed = empty.any(1, True) & (worst > _SAME * points.square().sum(-1).amax(1, True))
        if not needed.any():
            break
        slot, point = empty.to(torch.uint8).argmax(1, keepdim=True), take_rows(points, row)
        labels = slot.where(needed & ((points - point).square().sum(-1) < errors), labels)
        moved = torch.zeros_like(wanted).scatter_(1, slot, needed)
        centres = point.where(moved[..., None], centres)
    return labels


class _Refined(NamedTuple):
    """`(B, R, K, D)` centres, their `(B, R, K, N)` members as 0 or 1, and `(B, R)` costs."""

    centres: Tensor
    members: Tensor
    cost: Tensor
    converged: bool
    steps: int


def _labels(members: Tensor) -> Tensor:
    """Several times quicker than `argmax` on a CPU."""
    numbers = torch.arange(members.shape[1], dtype=members.dtype, device=members.device)
    return members.mul_(numbers[:, None]).amax(1).long()


def _lloyd(
    points: Tensor,
    weights: Tensor,
    centres: Tensor,
    alive: Tensor,
    check_every: int,
    settled: float = _SETTLED,
) -> _Refined:
    """Each restart of each problem stops on its own cost."""
    shape = (*alive.shape, -1)
    columns, lifted = pad(points.mT, (0, 0, 0, 1), value=1), pad(centres, (0, 1), value=1)
    weighted, lifted = columns * weights[:, None], lifted.flatten(1, 2)
    spread = weighted.flatten(1)[:, None].bmm(columns.flatten(1)[..., None])[..., 0]
    barred = (~alive * -_FAR).flatten(1)[..., None].to(points.dtype)
    rounding = _ROUNDING * spread[..., None]
    cost = torch.full_like(rounding, _FAR)
    for step in range(_MAX_STEPS):
        lengths = torch.linalg.vector_norm(lifted, dim=-1, keepdim=True)
        scores = barred.addcmul(lengths, lengths, value=-0.5).baddbmm(lifted, columns)
        members = scores.view(shape)
        nearest = members.amax(2, keepdim=True)
        members.eq_(nearest)
        if step % check_every == 0:
            previous = cost
            cost = spread[..., None].baddbmm(nearest[:, :, 0], weights[..., None], alpha=-2)
            falling = previous > rounding.add(cost, alpha=1 + settled)
            # Waiting costs an accelerator more than an idle step, in which nothing moves.
            if (points.is_cpu or step % _STEPS_A_WAIT == 0) and step and not falling.any():
                break
        sums = lifted.baddbmm(scores, weighted.mT, beta=_OWN_WEIGHT)  # scores are now members
        means = (sums / sums[..., -1:]).view(shape)
        lifted = means.where(falling[..., None], lifted.view(shape)).flatten(1, 2)
    cost = (cost.relu() + rounding)[..., 0]
    return _Refined(lifted.view(shape)[..., :-1], members, cost, step < _MAX_STEPS - 1, step)
