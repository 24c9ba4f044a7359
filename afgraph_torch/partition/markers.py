"""Cuts that follow a user's clicks or scribbles.

A cell goes to the marker that is nearest in the spectral embedding and, if there is a hierarchy,
in that too. A marker far from all others reaches further, since it likely lies in a large segment.
A cell that several markers lie in is split among them, as are the cells that are nearest to it.

That takes a table of cells by markers. Where it would be too large, the markers flood the graph.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import download, move_all
from ..images.arrays import as_tensor
from ..linalg.batches import padded, take_rows, unit_rows
from ..linalg.forests import gather, scatter_reduce, tally
from ..linalg.grouping import concat_flat
from .agglomeration import joining_heights
from .flooding import flood_markers
from .labelling import paint
from .solution import Solution
from .spectral_merging import diffusion_points
from .splitting import shares_cell, split_shared_areas
from .tcut import FEW_VECTORS, MAX_NODES, N_VECTORS

_HIERARCHY_WEIGHT = 0.5
_ISOLATION_POWER = 0.15
_SEEDS_AT_ONCE = 512
_MAX_TABLE = 4_000_000  # an image's cells times its markers
_FAR = 1e4
_MARGIN, _TIE = 1e-3, 1e-6


def _checked(markers: Any, size: tuple[int, ...]) -> Tensor:
    """`(H, W)` int64, for an image of that size."""
    marks = as_tensor(markers).detach()
    if marks.shape != size:
        raise ValueError(f"markers have shape {tuple(marks.shape)}; it must be {size}, as (H, W)")
    if marks.is_floating_point() and not marks.equal(marks.round()):
        raise ValueError("markers must be whole numbers, with 0 for an unmarked pixel")
    return marks.long()


class _Seeds(NamedTuple):
    """Each image's pairs of a cell and a marker in it, padded to M.

    Attributes:
        cells: `(B, M)`.
        kinds: `(B, M)` places among the markers' values; one more for padding.
        places: `(B, M, 2)` the mean position of the marked pixels, in sides of the image.
        pixels: `(B, M)` how many they are.
    """

    cells: Tensor
    kinds: Tensor
    places: Tensor
    pixels: Tensor


class MarkedCut:
    """One set of markers on a solved batch. An image without a marker gets the label 0.

    Args:
        markers: for every image of the call; the batch picks its own.
        is_alone: whether the call has one image, and no batch. It then needs a marker.
        for_soft: whether `soft` is to be called, which needs the table at any size.
    """

    def __init__(
        self, solution: Solution, markers: Sequence[Any], is_alone: bool, for_soft: bool = False
    ) -> None:
        self._solution, cells = solution, solution.cells
        own = list(map(_checked, (markers[place] for place in solution.places), cells.shapes))
        self._marks = [
            marks * (pixels >= 0) if image.masked else marks
            for marks, pixels, image in zip(
                move_all(own, cells.device), cells.pixels, cells.images, strict=True
            )
        ]
        marked, kinds, counts = self._rank_markers(self._marks)
        if is_alone and not (counts[0] or cells.images[0].is_fully_masked):
            raise ValueError(
                "the image needs a marker on a pixel that is not masked; "
                "0 is an unmarked pixel, and a negative one is masked"
            )
        is_solvable = max(cells.n_nodes) <= MAX_NODES
        flooded = [
            place
            for place, (count, n_cells) in enumerate(zip(counts, cells.n_cells, strict=True))
            if count and (count * n_cells > _MAX_TABLE or not is_solvable)
        ]
        if flooded and not for_soft:
            rest = [x * (place not in flooded) for place, x in enumerate(self._marks)]
            marked, kinds, _ = self._rank_markers(rest)
        self._splits: dict[int, Tensor] = {}  # the label maps that are finer than cells
        self._costs = cells.areas[:, None].to(cells.dtype)
        if len(marked):
            self._costs, rivals = self._find_costs(self._find_seeds(marked, kinds))
            self._splits = self._split(rivals) if rivals.any() else {}
        self._splits |= self._flood(flooded)

    def _rank_markers(self, marks: Sequence[Tensor]) -> tuple[Tensor, Tensor, list[int]]:
        """Set `_values`, `(B, L)`: each image's distinct markers, rising, padded with zeros.

        Returns:
            The places of the marked pixels; their markers' ranks; and how many each image has.
        """
        cells, flat = self._solution.cells, concat_flat(marks)
        marked = (flat > 0).nonzero()[:, 0]
        if not len(marked):
            self._values = flat.new_zeros(len(marks), 1)
            return marked, marked, [0] * len(marks)
        values, kinds = gather(flat, marked).unique(return_inverse=True)
        images = cells.slots_at(marked).long() // (cells.areas.shape[1] + 1)
        pairs, ranks = (images * len(values) + kinds).unique(return_inverse=True)
        counts = tally(pairs // len(values), len(marks))
        self._values = padded(gather(values, pairs % len(values)), sizes := counts.tolist())
        return marked, ranks - gather(counts.cumsum(0) - counts, images), sizes

    def _flood(self, places: Sequence[int]) -> dict[int, Tensor]:
        cells = self._solution.cells
        orders = self._solution.graph.borders_by_strength() if places else []
        found = {}
        for place in places:
            pixels, marks = download(cells.pixels[place], self._marks[place])
            found[place] = cells.upload(flood_markers(pixels, marks, orders[place]))
        return found

    def labels(self) -> list[Tensor]:
        """One `(H, W)` map of the markers' values an image, which autograd may use."""
        winners = self._values.gather(1, self._costs.argmin(1))
        with torch.inference_mode(False):
            maps = paint(winners, self._solution.cells, -1)
            maps = [self._splits.get(place, each) for place, each in enumerate(maps)]
            pairs = zip(maps, self._marks, strict=True)
            return [x.where(marks == 0, marks.clamp(min=-1)) for x, marks in pairs]

    def soft(self, values: Tensor, temperature: float) -> list[Tensor]:
        """One `(len(values), H, W)` map of memberships an image. `values` include this batch's."""
        cells, costs = self._solution.cells, self._costs
        (values,) = move_all([values], cells.device)
        own = torch.arange(costs.shape[1], device=cells.device)[:, None] == costs.argmin(1, True)
        logits = (costs.detach().amin(1, True) - costs) / temperature
        # This offset keeps the hard label's share the largest, through ties and rounding.
        shares = (logits + _MARGIN * own).masked_fill(costs >= _FAR, -torch.inf).softmax(1)
        table = shares.new_zeros(len(shares), len(values), shares.shape[2])
        shares = shares * (self._values > 0)[..., None]
        rows = torch.searchsorted(values, self._values).clamp(max=len(values) - 1)
        maps = list(
            paint(table.scatter_add(1, rows[..., None].expand_as(shares), shares), cells, 0)
        )
        winners, channels = (
            list(paint(self._values.gather(1, costs.argmin(1)), cells, -1)),
            values[:, None, None],
        )
        for place, split in self._splits.items():  # the cell's share goes to the pixel's marker
            share = (maps[place] * (winners[place] == channels)).sum(0)
            moved = (split == channels).to(share.dtype) - (winners[place] == channels).to(
                share.dtype
            )
            maps[place], winners[place] = maps[place] + moved * share, split
        return [
            soft.where((marks == 0) | (marks == winner), marks == channels)
            for soft, winner, marks in zip(maps, winners, self._marks, strict=True)
        ]

    def _split(self, rivals: Tensor) -> dict[int, Tensor]:
        """The `(H, W)` labels of each image in which markers share cells. It is done on the host.

        Args:
            rivals: `(B, L, C)`: the markers that share each cell, if they are several.
        """
        cells, found = self._solution.cells, {}
        shared, values, winners = download(rivals, self._values, self._costs.argmin(1))
        for place in np.flatnonzero(shared.any((1, 2))).tolist():
            pixels, marks = download(cells.pixels[place], self._marks[place])
            labels = np.append(values[place][winners[place]], -1)[pixels]
            sets, owners = np.unique(shared[place].T, axis=0, return_inverse=True)
            areas = np.append(np.where(shared[place].any(0), owners + 1, 0), 0)[pixels]
            claiming, inside = np.zeros_like(marks), (marks > 0) & (areas > 0)
            own = values[place][values[place] > 0]
            claims = sets[areas[inside] - 1, own.searchsorted(marks[inside])]
            claiming[inside] = marks[inside] * claims
            split_shared_areas(labels, areas, claiming)
            found[place] = cells.upload(labels)
        return found

    def _find_seeds(self, marked: Tensor, kinds: Tensor) -> _Seeds:
        cells, n_kinds = self._solution.cells, self._values.shape[1]
        n_slots, shapes = cells.areas.shape[1] + 1, np.array(cells.shapes)
        slots = cells.slots_at(marked).long()
        keys, rows, pixels = (slots * n_kinds + kinds).unique(
            return_inverse=True, return_counts=True
        )
        owners = keys // n_kinds // n_slots
        counts = scatter_reduce(torch.ones_like(owners), owners, len(shapes), "sum").tolist()
        areas = shapes.prod(1)
        first, width = gather(
            cells.upload([np.cumsum(areas) - areas, shapes[:, 1]]).T, slots // n_slots
        ).T
        spots = torch.stack([(marked - first) // width, (marked - first) % width], 1)
        sides = gather(cells.upload(areas**0.5, cells.dtype), owners)
        places = scatter_reduce(spots, rows, len(keys), "sum") / (pixels * sides)[:, None]

        return _Seeds(
            cells=padded(keys // n_kinds % n_slots - 1, counts),
            kinds=padded(keys % n_kinds, counts, fill=n_kinds),
            places=padded(places, counts),
            pixels=padded(pixels, counts),
        )

    def _find_costs(self, seeds: _Seeds) -> tuple[Tensor, Tensor]:
        """`(B, L, C)` costs, at least `_FAR` where a marker is excluded; and the cells' rivals."""
        solution, n_kinds = self._solution, self._values.shape[1]
        cuts_hierarchy = solution.partitioner.cuts_hierarchy
        spectrum = solution.graph.tcut.spectrum(N_VECTORS if cuts_hierarchy else FEW_VECTORS)
        points = unit_rows(diffusion_points(*spectrum, solution.cells.areas))
        similarity = points.new_full((len(points), n_kinds + 1, points.shape[1]), -_FAR)
        for cells, kinds in zip(
            seeds.cells.split(_SEEDS_AT_ONCE, 1), seeds.kinds.split(_SEEDS_AT_ONCE, 1), strict=True
        ):
            products = take_rows(points, cells) @ points.mT
            similarity = similarity.scatter_reduce(
                1, kinds[..., None].expand_as(products), products, "amax"
            )
        absent = similarity[:, :-1] <= -_FAR
        costs = ((2 - 2 * similarity[:, :-1]).relu() + 1e-4).sqrt()

        label_counts = seeds.pixels.new_zeros(len(points), similarity[0].numel())
        label_counts.scatter_add_(1, seeds.kinds * points.shape[1] + seeds.cells, seeds.pixels)
        label_counts = label_counts.view_as(similarity)[:, :-1]
        if cuts_hierarchy:
            costs = costs + _HIERARCHY_WEIGHT * self._heights(label_counts > 0)
        costs = costs * _isolation(seeds, n_kinds)[..., None] ** -_ISOLATION_POWER
        # A marked cell belongs to the marker with the most pixels in it.
        leads = (label_counts == label_counts.amax(1, True)) & (label_counts > 0)
        costs = costs.masked_fill(leads, 0).masked_fill(absent, _FAR)
        rivals = _rivals(label_counts, similarity[:, :-1].detach(), costs.argmin(1, True))
        first = torch.arange(n_kinds, device=costs.device)[:, None] == costs.argmin(1, True)
        return costs.masked_fill((rivals | absent) & ~first, _FAR).masked_fill(
            absent & first, 0
        ), rivals

    def _heights(self, marked: Tensor) -> Tensor:
        """`(B, L, C)`: the strength of the merge that first joins each cell to each marker."""
        flags, heights = marked.cpu().numpy(), np.zeros(marked.shape, np.float32)
        for table, own, tree in zip(heights, flags, self._solution.graph.trees, strict=True):
            count = len(tree.merges) + 1
            table[:, :count] = joining_heights(*tree, np.ascontiguousarray(own[:, :count].T)).T
        return self._solution.cells.upload(heights)


def _rivals(label_counts: Tensor, similarity: Tensor, winners: Tensor) -> Tensor:
    """`(B, L, C)`: the markers that are equally near each cell, where there are several.

    They lie in it, or in the marked cell that is most similar to it. A stroke that only strays into
    another marker's cell has no claim.
    """
    claims = shares_cell(
        label_counts, label_counts.amax(1, True), label_counts.sum(2, keepdim=True)
    )
    inside = claims & (label_counts > 0)
    sharing = (inside & (inside.sum(1, keepdim=True) > 1)).any(2, keepdim=True)
    tied = sharing & ((similarity - similarity.gather(1, winners)).abs() < _TIE)
    rivals = inside.where(label_counts.any(1, keepdim=True), tied)
    return rivals & (rivals.sum(1, keepdim=True) > 1)


def _isolation(seeds: _Seeds, n_kinds: int) -> Tensor:
    """`(B, L)`: how near each marker comes to any other, in sides of the image."""
    nearest = seeds.places.new_ones(len(seeds.places), n_kinds + 1)
    for places, kinds in zip(
        seeds.places.split(_SEEDS_AT_ONCE, 1), seeds.kinds.split(_SEEDS_AT_ONCE, 1), strict=True
    ):
        rivals = (kinds[..., None] != seeds.kinds[:, None]) & (seeds.kinds[:, None] < n_kinds)
        distances = (places[:, :, None] - seeds.places[:, None]).norm(dim=-1).where(rivals, 1)
        nearest.scatter_reduce_(1, kinds, distances.amin(-1), "amin")
    return nearest[:, :-1] + 0.01
