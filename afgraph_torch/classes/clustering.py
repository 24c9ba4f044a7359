"""Finding the classes among any number of segments, in bounded memory."""

import zlib
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from ..linalg.grouping import group_sums
from ..linalg.kmeans import seed_centres
from .descriptions import Description

_MAX_VALUES = 4_000_000  # segments times their features, that the fit looks at
_RESTARTS, _MAX_STEPS = 24, 50


def sample_segments(descriptions: Iterable[Description]) -> tuple[Tensor, Tensor]:
    """`(n, D)` features and their `(n,)` weights: all, or a priority sample (Duffield et al. 2007).

    A segment's lot is drawn from its own content, so the order of the pictures does not matter.
    """
    held: list[tuple[Tensor, ...]] = []
    size, floor = 0, 0.0

    def thinned() -> tuple[Tensor, ...]:
        nonlocal floor
        features, shares, priorities = map(torch.cat, zip(*held, strict=True))
        order, room = (
            priorities.argsort(descending=True, stable=True),
            _MAX_VALUES // features.shape[1],
        )
        floor = max(floor, float(priorities[order[room]])) if len(order) > room else floor
        return features[order[:room]], shares[order[:room]], priorities[order[:room]]

    for features, shares in descriptions:
        lots = 1 - np.random.default_rng(zlib.crc32(features.numpy().tobytes())).random(len(shares))
        present = shares > 0
        held.append(
            (features[present], shares[present], (shares / torch.from_numpy(lots))[present])
        )
        size += features.numel()
        if size > 2 * _MAX_VALUES:
            held, size = [thinned()], _MAX_VALUES
    if not any(len(shares) for _, shares, _ in held):
        raise ValueError("there are no segments to find classes among")
    features, shares, _ = thinned()
    return features, shares.clamp(min=floor)


def find_centres(points: Tensor, weights: Tensor, count: int, seed: int) -> Tensor:
    """The best of many runs of weighted k-means, by falling weight; fewer if the points are."""
    starts, alive = seed_centres(points[None], weights[None], [count], seed, _RESTARTS)
    best, least = points[:1], float("inf")
    for centres in (start[used] for start, used in zip(starts[0], alive[0], strict=True)):
        labels = torch.full((len(points),), -1)
        for _ in range(_MAX_STEPS):
            before, (distances, labels) = labels, nearest(points, centres)
            sums = group_sums(
                torch.cat([points, torch.ones_like(points[:, :1])], 1) * weights[:, None],
                labels,
                len(centres),
            )
            mass = sums[:, -1:]
            centres = (sums[:, :-1] / mass).where(mass > 0, centres)
            if labels.equal(before):
                break
        if (cost := float(distances @ weights)) < least:
            best, least = centres[mass[:, 0].argsort(descending=True, stable=True)], cost
    return best


def nearest(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's squared distance to its nearest centre, and which that is."""
    scores, labels = (centres.square().sum(1) - 2 * points @ centres.T).min(1)
    return scores + points.square().sum(1), labels
