"""A device's rounds of merging. All pictures and scales are one disjoint graph, and share them.

A region's totals are its three colour sums and its area.
"""

from itertools import count as steps_from
from typing import NamedTuple

import torch
from torch import Tensor

from ...images.grid import Grid
from ...kernels.keys import COLOUR, MAX_COST, NO_KEY, SALT_BITS, STRENGTH, WEAKEST, scramble
from ...linalg.forests import distinct_pairs, number_trees, pick, reduced, scatter_extremes


class Clumps(NamedTuple):
    """Each first region's present one, the present ones' `(n, 4)` totals, and a tag for each."""

    owners: Tensor
    totals: Tensor
    tags: Tensor

    def merged(self, numbers: Tensor, count: int) -> "Clumps":
        """Regions that merge have the same tag."""
        tags = self.tags.new_empty(count).scatter_(0, numbers, self.tags)
        return Clumps(pick(numbers, self.owners), reduced(self.totals, numbers, count, "sum"), tags)

    def means(self) -> Tensor:
        return self.totals[:, :3].div(self.totals[:, 3:], rounding_mode="trunc").short()


class Borders(NamedTuple):
    """`(2, E)` regions; `(E, 2)` lengths and summed strengths; `(E, 2)` weakest gaps and salts."""

    ends: Tensor
    sums: Tensor
    least: Tensor

    def merged(self, numbers: Tensor, count: int) -> "Borders":
        ends = pick(numbers, self.ends)
        kept = (ends[0] != ends[1]).nonzero()[:, 0]
        ends, rows = distinct_pairs(ends.index_select(1, kept), count)
        return Borders(
            ends,
            reduced(pick(self.sums, kept), rows, ends.shape[1], "sum"),
            reduced(pick(self.least, kept), rows, ends.shape[1], "amin"),
        )


def absorb_small(
    labels: Tensor, totals: Tensor, least: Tensor, grid: Grid, first_means: Tensor | None = None
) -> Clumps:
    """Regions of a `(P,)` map join the neighbour of nearest colour until none is small.

    Args:
        least: `(n,)` the area that each region must reach.
        first_means: `(n, 3)` colours to compare in the first round, in place of the means.
    """
    pixels, salts = _salted_crossings(labels, grid)
    ends = pick(labels, pixels)
    regions = Clumps(torch.arange(len(totals), device=grid.device), totals, least)
    while True:
        small = regions.totals[:, 3] < regions.tags
        kept = ((ends[0] != ends[1]) & pick(small, ends).any(0)).nonzero()[:, 0]
        if not len(kept):
            return regions
        if len(kept) < len(salts):
            ends, salts = ends.index_select(1, kept), pick(salts, kept)
        means, first_means = regions.means() if first_means is None else first_means, None
        _, picks = _cheapest(ends, _gaps(means, ends), salts, len(small))
        numbers, count = _join(picks, small)
        regions, ends = regions.merged(numbers, count), pick(numbers, ends)


def atom_borders(atoms: Clumps, soft: Tensor, grid: Grid) -> Borders:
    """With strengths from `(P, 3)` `soft` colours."""
    pixels, salts = _salted_crossings(atoms.owners, grid)
    ends, rows = distinct_pairs(pick(atoms.owners, pixels), len(atoms.totals))
    strengths = _whole_root(_gaps(soft, pixels))
    sums = reduced(torch.stack([torch.ones_like(rows), strengths], 1), rows, ends.shape[1], "sum")
    weakest = _whole_root(_gaps(atoms.means(), ends))
    return Borders(ends, sums, torch.stack([weakest, reduced(salts, rows, len(sums), "amin")], 1))


def grow_scales(totals: Tensor, pictures: Tensor, borders: Borders, rounds: Tensor) -> Tensor:
    """`(S, A)`: each atom's superpixels, counted from 0 within its picture.

    Args:
        pictures: `(A,)` each atom's picture.
        rounds: `(S, B, R, 4)` for each scale and picture.
    """
    (n_scales, n_pictures), n_atoms = rounds.shape[:2], len(totals)
    rounds = _with_ceilings(rounds, pick(pictures, borders.ends[0]), borders.least[:, 0])
    scales = torch.arange(n_scales, device=totals.device)[:, None]
    groups = (scales * n_pictures + pictures).flatten()
    regions = Clumps(
        torch.arange(len(groups), device=totals.device), totals.repeat(n_scales, 1), groups
    )
    borders = Borders(
        (borders.ends[:, None] + scales * n_atoms).flatten(1),
        borders.sums.repeat(n_scales, 1),
        borders.least.repeat(n_scales, 1),
    )
    inner = torch.zeros_like(groups)
    for step in steps_from():
        rules = pick(rounds[:, :, min(step, rounds.shape[2] - 1)].flatten(0, 1), regions.tags)
        numbers, count, swallowed = _round(regions, borders, inner, rules)
        if count < len(numbers):
            regions, borders = regions.merged(numbers, count), borders.merged(numbers, count)
            inner = reduced(swallowed, numbers, count, "amax")
        elif step + 1 >= rounds.shape[2]:
            break
    first = reduced(regions.owners, groups, n_scales * n_pictures, "amin")
    return (regions.owners - pick(first, groups)).view(n_scales, n_atoms)


def _with_ceilings(rounds: Tensor, pictures: Tensor, gaps: Tensor) -> Tensor:
    """Put the limits of WEAKEST, which are shares of a picture's mean gap, into plain units."""
    sums = reduced(torch.stack([gaps, torch.ones_like(gaps)], 1), pictures, rounds.shape[1], "sum")
    contrast = (sums[:, :1] // sums[:, 1:].clamp(min=1))[..., None]
    measure, limit, rest = rounds.split([1, 1, 2], -1)
    return torch.cat(
        [measure, ((limit * contrast) >> 8).where(measure == WEAKEST, limit), rest], -1
    )


def _round(
    regions: Clumps, borders: Borders, inner: Tensor, rules: Tensor
) -> tuple[Tensor, int, Tensor]:
    """The regions' new numbers, their count, and the costliest border that each has swallowed."""
    measure, limit, least, slack = rules.unbind(1)
    areas, ends = regions.totals[:, 3], borders.ends
    (lengths, strengths), (weakest, salts) = borders.sums.unbind(1), borders.least.unbind(1)
    gaps, (one, other) = _gaps(regions.means(), ends), pick(areas, ends)
    ward = (gaps * (one * other // (one + other) + 1) // lengths).clamp_(max=MAX_COST)
    measures = {STRENGTH: strengths // lengths, COLOUR: gaps, WEAKEST: weakest}
    table = torch.stack([measures.get(number, ward) for number in range(4)])
    costs, picks = _cheapest(ends, table.gather(0, pick(measure, ends[:1]))[0], salts, len(areas))

    own, others = (costs - inner) * areas, (costs - pick(inner, picks)) * pick(areas, picks)
    fits = (torch.maximum(own, others) <= slack) | (measure != WEAKEST)
    joins = ((costs <= limit) & fits) | (areas < least)
    return *_join(picks, joins), torch.maximum(inner, costs * joins)


def _cheapest(ends: Tensor, costs: Tensor, salts: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each region's least cost, and the neighbour across that border; itself if it has none."""
    keys = torch.add(salts, costs, alpha=2**SALT_BITS)
    best, picks = keys.new_full((count,), NO_KEY), torch.arange(count, device=ends.device)
    for side in ends:
        scatter_extremes(best, side, keys, "amin")
    apart = ends[1] - ends[0]
    for side, sign in zip(ends, (1, -1), strict=True):  # only one border has a region's best key
        picks.index_add_(0, side, apart * (pick(best, side) == keys), alpha=sign)
    return best >> SALT_BITS, picks


def _join(picks: Tensor, joins: Tensor) -> tuple[Tensor, int]:
    return number_trees(picks.where(joins, torch.arange(len(picks), device=picks.device)))


def _salted_crossings(labels: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    pixels, below = grid.crossings(labels)
    return pixels, scramble(below.add(pick(grid.local, pixels[0]), alpha=2))


def _gaps(colours: Tensor, ends: Tensor) -> Tensor:
    """From int16 colours, which are less to fetch."""
    steps = pick(colours, ends[0]).sub_(pick(colours, ends[1])).int()
    return steps.square_().sum(1)


def _whole_root(numbers: Tensor) -> Tensor:
    """The floor of the square root. Float32 comes within one of it on any device."""
    roots = numbers.float().sqrt_().long()
    return roots - (roots.square() > numbers).long() + ((roots + 1).square() <= numbers)
