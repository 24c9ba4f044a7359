"""Finding the classes among any number of segments, in bounded memory."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg.batches import unit_rows
from ...linalg.grouping import group_sums
from ...linalg.kmeans import thorough_kmeans
from .descriptions import Description

_MAX_SEGMENTS = 3000  # that the fit looks at
_NEIGHBOURS = 20
_WIDTH = 0.25  # of the kernel, in cosine
_FAINT = 1e-3  # the weight of an edge between segments that are not neighbours


class DescribedSegments(NamedTuple):
    """`(n, D)` features; and for each row the `(n,)` weight and area of all that it stands for.

    A segment weighs the root of its area, so that a wide sky does not take several classes.
    """

    features: Tensor
    weights: Tensor
    areas: Tensor


def sample_segments(descriptions: Iterable[Description]) -> DescribedSegments:
    """All the segments, or a priority sample of them (Duffield et al. 2007).

    A segment's random priority comes from its content, so the images' order does not matter.
    """
    held: list[tuple[Tensor, ...]] = []
    count = 0

    def best_held() -> tuple[Tensor, ...]:
        """One more than fit, since the first that is dropped sets the least weight."""
        tables = [torch.cat(parts) for parts in zip(*held, strict=True)]
        order = tables[-1].argsort(descending=True, stable=True)[: _MAX_SEGMENTS + 1]
        return tuple(table[order] for table in tables)

    for features, shares in descriptions:
        draws = 1 - np.random.default_rng(zlib.crc32(features.numpy().tobytes())).random(
            len(shares)
        )
        roots, present = shares.sqrt(), shares > 0
        held.append((features[present], roots[present], (roots / torch.from_numpy(draws))[present]))
        count += int(present.sum())
        if count > 2 * _MAX_SEGMENTS:
            held, count = [best_held()], _MAX_SEGMENTS
    if not count:
        raise ValueError("there are no segments to find classes among")
    features, roots, priorities = best_held()
    least = float(priorities[-1]) if len(priorities) > _MAX_SEGMENTS else 0
    roots = roots[:_MAX_SEGMENTS]
    weights = roots.clamp(min=least)
    return DescribedSegments(features[:_MAX_SEGMENTS], weights, weights * roots)


def find_centres(
    segments: DescribedSegments, weights: Tensor, count: int, seed: int, by_direction: bool
) -> Tensor:
    """The classes' centres, by falling area; fewer than `count` only if the segments are.

    Args:
        weights: `(n,)` how much each segment counts.
        by_direction: whether the features are of unit length. Such classes are found by a
            spectral cut, which keeps a broad one whole. Others are found by k-means.
    """
    points, _, areas = segments
    spread_out = _spectral_points(points, weights, count) if by_direction else points
    labels = thorough_kmeans(spread_out, weights, count, seed)
    centres, mass = _means(points, weights, labels, count)
    centres = (unit_rows(centres) if by_direction else centres)[mass > 0]
    totals = group_sums(areas[:, None], nearest(points, centres)[1], len(centres))[:, 0]
    return centres[totals.argsort(descending=True, stable=True)]


def nearest(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's squared distance to its nearest centre, and which that is."""
    scores, labels = (centres.square().sum(1) - 2 * points @ centres.T).min(1)
    return scores + points.square().sum(1), labels


def _spectral_points(points: Tensor, weights: Tensor, count: int) -> Tensor:
    """The leading eigenvectors of the graph of nearest neighbours, in rows of unit length."""
    cosines = points @ points.T
    farthest = cosines.topk(min(_NEIGHBOURS + 1, len(points))).values[:, -1:]
    near = (cosines >= farthest).to(points.dtype)
    edge_weights = (near + near.T + _FAINT) * ((cosines - 1) / _WIDTH).exp()
    scale = (weights / (edge_weights @ weights)).sqrt()
    values, vectors = torch.linalg.eigh(edge_weights * scale * scale[:, None])
    # Past the number of distinct segments the eigenvalues vanish, and their vectors are noise.
    return unit_rows((vectors * (values > 1e-4))[:, -count:])


def _means(points: Tensor, weights: Tensor, labels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each label's `(count, D)` weighted mean, and its `(count,)` weight."""
    sums = group_sums(pad(points, (0, 1), value=1) * weights[:, None], labels, count)
    return sums[:, :-1] / sums[:, -1:], sums[:, -1]
