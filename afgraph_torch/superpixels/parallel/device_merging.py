"""A device's rounds of merging. All images and scales are one disjoint graph, and share them.

A region's totals are its three colour sums and its area.
"""

from collections.abc import Sequence
from itertools import count as steps_from
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...engine.transfers import upload
from ...images.grid import Grid, Side
from ...kernels.keys import COLOUR, MAX_COST, NO_KEY, SALT_BITS, STRENGTH, WARD, WEAKEST, scramble
from ...linalg.forests import (
    distinct_pairs,
    gather,
    number_trees,
    pairs_apart,
    representative,
    scatter_extremes,
    scatter_reduce,
)

_FORWARD: tuple[Side, Side] = ("right", "down")


class MergedRegions(NamedTuple):
    """Each first region's present one, the present ones' `(n, 4)` totals, and a tag for each."""

    owners: Tensor
    totals: Tensor
    tags: Tensor

    def merged(self, numbers: Tensor, count: int) -> "MergedRegions":
        """Regions that merge have the same tag."""
        tags = representative(self.tags, numbers, count)
        return MergedRegions(
            gather(numbers, self.owners), scatter_reduce(self.totals, numbers, count, "sum"), tags
        )

    def means(self) -> Tensor:
        return self.totals[:, :3].div(self.totals[:, 3:], rounding_mode="trunc").short()


class Borders(NamedTuple):
    """`(2, E)` regions; `(E, 2)` lengths and summed strengths; `(E, 2)` weakest gaps and salts."""

    ends: Tensor
    sums: Tensor
    least: Tensor

    def merged(self, numbers: Tensor, count: int) -> "Borders":
        ends, rows = pairs_apart(gather(numbers, self.ends), count)
        sums = scatter_reduce(self.sums, rows, ends.shape[1] + 1, "sum")
        return Borders(ends, sums[1:], scatter_reduce(self.least, rows, len(sums), "amin")[1:])

    def renumbered(self, numbers: Tensor) -> "Borders":
        """Enough for COLOUR, and without a wait: repeats stay, and inner ones are never chosen."""
        ends = gather(numbers, self.ends)
        inner = (ends[0] == ends[1])[:, None]
        return Borders(ends, self.sums, self.least.masked_fill(inner, NO_KEY))


def find_fragments(lab: Tensor, sharp: Tensor, least: Sequence[int], grid: Grid) -> MergedRegions:
    """Regions of at least each image's `least` pixels, from `(P, 3)` colours.

    Single pixels are compared in the slightly blurred `sharp`, and regions by their mean `lab`.
    """
    steps = _steps_to_most_similar(sharp, grid)
    steps = steps if min(least) > 1 else steps * (grid.each(least) > 1)
    labels, count = number_trees(steps.add_(_own(len(lab), grid.device)))
    totals = scatter_reduce(pad(lab, (0, 1), value=1).int(), labels, count, "sum").long()
    needed = representative(grid.each(least), labels, count)
    fragments = absorb_small(labels, totals, needed, grid, masked=False)
    return fragments._replace(owners=gather(fragments.owners, labels))


def _steps_to_most_similar(colours: Tensor, grid: Grid) -> Tensor:
    """`(P,)` int32: the first round, which needs only shifts. A key ends in its side's two bits."""
    pattern, keys = grid.pattern, []
    for below, side in enumerate(_FORWARD):
        salts = scramble(2 * pattern.local + below) * 4 + below
        salts.masked_fill_(getattr(pattern, side) == pattern.own, NO_KEY // 2)
        gaps = _squared(grid.shifted(colours, side).sub_(colours)).view(-1, len(salts))
        keys.append(torch.add(salts, gaps, alpha=4 * 2**SALT_BITS).flatten())
    behind = grid.shifted(keys[0], "left").minimum(grid.shifted(keys[1], "up")).add_(2)
    best = keys[0].minimum(keys[1]).minimum(behind).to(torch.int8)
    upright, backward = (best & 1).bool(), best & 2
    return pattern.width.int().where(upright.view(-1, len(pattern.own)), 1).flatten() * (
        1 - backward
    )


def absorb_small(
    labels: Tensor, totals: Tensor, least: Tensor, grid: Grid, masked: bool = True
) -> MergedRegions:
    """Regions of a `(P,)` map join the neighbour of nearest colour until none is small.

    Args:
        least: `(n,)` the area that each region must reach.
        masked: whether some labels may be negative.
    """
    pixels, salts = _salted_crossings(labels, grid, masked)
    ends = gather(labels, pixels)
    regions = MergedRegions(torch.arange(len(totals), device=grid.device), totals, least)
    small = totals[:, 3] < least
    while len(salts):
        _, picks = _cheapest(ends, _gaps(regions.means(), ends), salts, len(small))
        numbers, count = _join(picks, small)
        regions, ends = regions.merged(numbers, count), gather(numbers, ends)
        small = regions.totals[:, 3] < regions.tags
        kept = ((ends[0] != ends[1]) & gather(small, ends).any(0)).nonzero()[:, 0]
        ends, salts = ends.index_select(1, kept), gather(salts, kept)
    return regions


def fragment_borders(fragments: MergedRegions, soft: Tensor, grid: Grid) -> Borders:
    """Find the borders between fragments, with strengths from `(P, 3)` `soft` colours."""
    pixels, salts = _salted_crossings(fragments.owners, grid, masked=False)
    ends, rows = distinct_pairs(gather(fragments.owners, pixels), len(fragments.totals))
    strengths = _whole_root(_gaps(soft, pixels))
    sums = scatter_reduce(
        torch.stack([torch.ones_like(rows), strengths], 1), rows, ends.shape[1], "sum"
    )
    weakest = _whole_root(_gaps(fragments.means(), ends))
    return Borders(
        ends, sums, torch.stack([weakest, scatter_reduce(salts, rows, len(sums), "amin")], 1)
    )


def grow_scales(totals: Tensor, images: Tensor, borders: Borders, rounds: np.ndarray) -> Tensor:
    """`(S, A)`: each fragment's superpixels, counted from 0 within its image.

    Args:
        images: `(A,)` each fragment's image.
        rounds: `(S, B, R, 4)` for each scale and image.
    """
    (n_scales, n_images, n_rounds, _), n_fragments = rounds.shape, len(totals)
    rules = upload(rounds, totals.device)
    rules = _with_ceilings(rules, gather(images, borders.ends[0]), borders.least[:, 0])
    scales = torch.arange(n_scales, device=totals.device)[:, None]
    groups = (scales * n_images + images).flatten()
    regions = MergedRegions(
        torch.arange(len(groups), device=totals.device), totals.repeat(n_scales, 1), groups
    )
    borders = Borders(
        (borders.ends[:, None] + scales * n_fragments).flatten(1),
        borders.sums.repeat(n_scales, 1),
        borders.least.repeat(n_scales, 1),
    )
    inner = torch.zeros_like(groups)  # each region's internal difference: its costliest merge
    for step in steps_from():
        now = min(step, n_rounds - 1)
        measure, limit, least, slack = gather(rules[:, :, now].flatten(0, 1), regions.tags).unbind(
            1
        )
        measures, areas = set(rounds[:, :, now, 0].flat), regions.totals[:, 3]
        costs = _costs(regions, borders, measure, measures)
        keys, picks = _cheapest(borders.ends, costs, borders.least[:, 1], len(areas))
        costs = keys >> SALT_BITS
        allowed = costs <= limit
        if WEAKEST in measures:
            own, others = (
                (costs - inner) * areas,
                (costs - gather(inner, picks)) * gather(areas, picks),
            )
            allowed &= (own.maximum(others) <= slack) | (measure != WEAKEST)
        joins = allowed | (areas < least)
        numbers, count = _join(picks, joins)
        if count < len(numbers):
            regions = regions.merged(numbers, count)
            ahead = set(rounds[:, :, min(now + 1, n_rounds - 1) :, 0].flat)
            by_colour = ahead == {COLOUR}
            borders = borders.renumbered(numbers) if by_colour else borders.merged(numbers, count)
            if WEAKEST in ahead:
                inner = scatter_reduce(inner.maximum(costs * joins), numbers, count, "amax")
        elif step + 1 >= n_rounds:
            break
    first = scatter_reduce(regions.owners, groups, n_scales * n_images, "amin")
    return (regions.owners - gather(first, groups)).view(n_scales, n_fragments)


def _with_ceilings(rounds: Tensor, images: Tensor, gaps: Tensor) -> Tensor:
    """Put the limits of WEAKEST, which are shares of an image's mean gap, into plain units."""
    sums = scatter_reduce(
        torch.stack([gaps, torch.ones_like(gaps)], 1), images, rounds.shape[1], "sum"
    )
    contrast = (sums[:, :1] // sums[:, 1:].clamp(min=1))[..., None]
    measure, limit, rest = rounds.split([1, 1, 2], -1)
    return torch.cat(
        [measure, ((limit * contrast) >> 8).where(measure == WEAKEST, limit), rest], -1
    )


def _costs(regions: MergedRegions, borders: Borders, measure: Tensor, measures: set[int]) -> Tensor:
    """`(E,)`, each by its regions' `measure`, which is one of `measures`."""
    ends, (lengths, strengths) = borders.ends, borders.sums.unbind(1)
    gaps = _gaps(regions.means(), ends)
    if measures == {COLOUR}:
        return gaps
    one, other = gather(regions.totals[:, 3], ends)
    ward = ((one * other // (one + other)).add_(1).mul_(gaps) // lengths).clamp_(max=MAX_COST)
    kinds = gather(measure.to(torch.int8), ends[0])
    costs = ward.where(kinds == WARD, borders.least[:, 0])
    if STRENGTH in measures:
        costs = (strengths // lengths).where(kinds == STRENGTH, costs)
    return gaps.where(kinds == COLOUR, costs) if COLOUR in measures else costs


def _cheapest(ends: Tensor, costs: Tensor, salts: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each region's least key, and the neighbour across that border; itself if it has none."""
    keys = torch.add(salts, costs, alpha=2**SALT_BITS)
    best, picks = keys.new_full((count,), NO_KEY), _own(count, ends.device)
    for side in ends:
        scatter_extremes(best, side, keys, "amin")
    apart = (ends[1] - ends[0]).int()
    moves = (gather(best, ends) == keys) * apart  # only one border has a region's best key
    return best, picks.index_add_(0, ends[0], moves[0]).index_add_(0, ends[1], moves[1], alpha=-1)


def _join(picks: Tensor, joins: Tensor) -> tuple[Tensor, int]:
    return number_trees(picks.where(joins, _own(len(picks), picks.device)))


def _own(count: int, device: torch.device) -> Tensor:
    return torch.arange(count, dtype=torch.int32, device=device)


def _salted_crossings(labels: Tensor, grid: Grid, masked: bool) -> tuple[Tensor, Tensor]:
    pixels, below = grid.crossings(labels, masked)
    places = below.add(grid.local_at(pixels[0]), alpha=2)
    if len(places) < 2 * max(grid.areas):
        return pixels, scramble(places)
    return pixels, gather(scramble(torch.arange(2 * max(grid.areas), device=grid.device)), places)


def _gaps(colours: Tensor, ends: Tensor) -> Tensor:
    """Measure the colour gaps across borders, from int16 colours, which are less to fetch."""
    return _squared(torch.sub(*gather(colours, ends)))


def _squared(steps: Tensor) -> Tensor:
    return steps.int().square_().sum(1, dtype=torch.int32)


def _whole_root(numbers: Tensor) -> Tensor:
    """The floor of the square root. On any device, the rounded root is that or one more."""
    roots = numbers.float().sqrt_().add_(0.5).int()
    return roots.long() - (roots.square() > numbers).byte()
