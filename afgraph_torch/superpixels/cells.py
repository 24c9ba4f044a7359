"""Cells: connected pixels that share a superpixel at every scale.

All pixels of a cell have the same row in the Tcut matrix, so every later stage works on a few
thousand cells and is still exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import download, move_all
from ..kernels.jit import kernel
from ..kernels.regions import connected_pieces, crossings, distinct_pairs, tally


@dataclass(frozen=True, eq=False)
class Cells:
    """One image's C cells and N superpixels ("nodes", numbered scale after scale). All int32.

    Attributes:
        pixels: `(H, W)`, each pixel's cell, or -1. Cells are numbered by their first pixel.
        members: `(C, S)`, each cell's node at each scale.
        areas: `(C,)`.
        borders: `(E, 3)`: two touching cells and the length of their border.
        crossings: `(P, 3)`: the flat positions of two neighbouring pixels, and their border.
        edges: `(M, 2)`: touching nodes.
        border_edges: `(E, S)`: the edge that a border is part of at each scale, or -1.
        overlaps: `(K, 3)`: two nodes and the area that they share, sorted by the first.
        sizes: the number of nodes at each scale.
        frame: the area of the smallest rectangle that holds every cell.
        masked: whether any pixel is masked.
        upright: False if they follow a PIL image's stored pixels, and not its EXIF orientation.
    """

    pixels: Tensor
    members: Tensor
    areas: Tensor
    borders: Tensor
    crossings: Tensor
    edges: Tensor
    border_edges: Tensor
    overlaps: Tensor
    sizes: tuple[int, ...]
    frame: int
    masked: bool
    upright: bool = True

    @classmethod
    def from_maps(cls, maps: np.ndarray) -> "Cells":
        """Find the cells of `(S, H, W)` int32 label maps. -1 in the first map masks a pixel."""
        return cls.from_members(*intersect(maps))

    @classmethod
    def from_members(cls, pixels: np.ndarray, labels: np.ndarray) -> "Cells":
        """Build cells from their `(H, W)` map and their `(S, C)` labels, which may have gaps."""
        members, sizes = _number_nodes(np.ascontiguousarray(labels, np.int32))
        areas = tally(pixels.ravel(), len(members))
        masked, spans = bool(areas.sum() < pixels.size), pixels.shape
        if masked:
            spans = tuple(np.ptp(np.flatnonzero(pixels.max(axis) >= 0)) + 1 for axis in (0, 1))
        borders, pixel_pairs = _borders(pixels, len(members))
        edges, border_edges = _edges(borders, members, sum(sizes))
        return cls(
            pixels=torch.from_numpy(pixels),
            members=torch.from_numpy(members),
            areas=torch.from_numpy(areas),
            borders=torch.from_numpy(borders),
            crossings=torch.from_numpy(pixel_pairs),
            edges=torch.from_numpy(edges),
            border_edges=torch.from_numpy(border_edges),
            overlaps=torch.from_numpy(_overlaps(members, areas, sum(sizes))),
            sizes=tuple(sizes),
            frame=int(math.prod(spans)),
            masked=masked,
        )

    @classmethod
    def fully_masked(cls, size: tuple[int, ...]) -> "Cells":
        """Make one cell that lies nowhere, so that a batch can hold a wholly masked image."""
        lone = cls.from_maps(np.zeros((1, 1, 1), np.int32))
        return replace(lone, pixels=torch.full(size, -1, dtype=torch.int32), masked=True)

    @classmethod
    def without_pixels(
        cls, areas: np.ndarray, pairs: np.ndarray, lengths: np.ndarray, size: tuple[int, int]
    ) -> "Cells":
        """One scale, for an image whose map does not fit in memory. Its areas need int64."""
        cells, exact_areas = torch.arange(len(areas)), torch.from_numpy(areas).long()
        borders = torch.from_numpy(np.column_stack([pairs, lengths])).int()
        return cls(
            pixels=torch.zeros(0, 0, dtype=torch.int32),
            members=cells[:, None].int(),
            areas=exact_areas,
            borders=borders,
            crossings=torch.zeros(0, 3, dtype=torch.int32),
            edges=borders[:, :2],
            border_edges=torch.arange(len(pairs), dtype=torch.int32)[:, None],
            overlaps=torch.stack([cells, cells, exact_areas], 1),
            sizes=(len(areas),),
            frame=math.prod(size),
            masked=False,
        )

    @property
    def is_fully_masked(self) -> bool:
        """Whether no pixel is kept.

        It may wait for the device, but only if there is just one cell.
        """
        return self.masked and self.frame == 1 and not (self.pixels >= 0).any()

    def labels(self) -> Tensor:
        """`(S, C)`: each cell's superpixel, counted from 0 within each scale."""
        return (self.members - self.members.amin(0)).T

    def _tables(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as arrays, since a tensor from a loader's worker holds a file open."""
        tables = self._tables()
        arrays = dict(zip(tables, download(*tables.values()), strict=True))
        return _rebuilt, (vars(self) | arrays, self.pixels.device)


def _rebuilt(fields: dict[str, Any], device: torch.device) -> Cells:
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    fields.update((name, torch.tensor(value)) for name, value in arrays.items())
    return move_cells([Cells(**fields)], device)[0]


def move_cells(images: Sequence[Cells], device: torch.device) -> list[Cells]:
    """Several images' cells on `device`, by one copy."""
    tables = [cells._tables() for cells in images]
    moved = iter(move_all([table for each in tables for table in each.values()], device))
    return [
        replace(cells, **{name: next(moved) for name in names})  # type: ignore[arg-type]
        for cells, names in zip(images, tables, strict=True)
    ]


def intersect(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(S, H, W)` label maps to an `(H, W)` map of cells and the cells' `(S, C)` labels."""
    pixels, first = connected_pieces(maps)
    return pixels, maps.reshape(len(maps), -1)[:, first]


@kernel
def _number_nodes(labels: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """`(C, S)` nodes, numbered scale after scale without gaps; and how many each scale has."""
    members, sizes, first = np.empty(labels.shape[::-1], np.int32), [], 0
    for scale in range(len(labels)):
        ranks = np.cumsum(tally(labels[scale], labels[scale].max() + 1) > 0)
        for cell in range(len(members)):
            members[cell, scale] = first + ranks[labels[scale, cell]] - 1
        sizes.append(ranks[-1])
        first += ranks[-1]
    return members, sizes


@kernel
def _borders(pixels: np.ndarray, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The tables `borders` and `crossings`."""
    neighbours = crossings(pixels)
    pairs, rows = distinct_pairs(neighbours, pixels.ravel(), n_cells)
    return _with_column(pairs, tally(rows, len(pairs))), _with_column(neighbours, rows)


@kernel
def _with_column(pairs: np.ndarray, third: np.ndarray) -> np.ndarray:
    out = np.empty((len(pairs), 3), np.int32)
    for row in range(len(pairs)):
        out[row, 0], out[row, 1], out[row, 2] = pairs[row, 0], pairs[row, 1], third[row]
    return out


@kernel
def _edges(borders: np.ndarray, members: np.ndarray, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The tables `edges` and `border_edges`."""
    border_edges = np.empty((len(borders), members.shape[1]), np.int32)
    edges, count = np.empty((border_edges.size, 2), np.int32), 0
    for scale in range(members.shape[1]):
        touching, rows = distinct_pairs(borders, members[:, scale].copy(), n_nodes)
        for border in range(len(rows)):
            border_edges[border, scale] = -1 if rows[border] < 0 else count + rows[border]
        for edge in range(len(touching)):
            edges[count + edge, 0], edges[count + edge, 1] = touching[edge, 0], touching[edge, 1]
        count += len(touching)
    return edges[:count].copy(), border_edges


@kernel
def _overlaps(members: np.ndarray, areas: np.ndarray, n_nodes: int) -> np.ndarray:
    n_cells, n_scales = members.shape
    head = np.full(n_nodes, -1, np.int32)  # each node's cells, as a linked list
    following = np.empty(members.size, np.int32)
    for slot, node in enumerate(members.ravel()):
        following[slot], head[node] = head[node], slot
    out = np.empty((n_cells * n_scales**2, 3), np.int32)
    latest = np.full(n_nodes, -1, np.int32)
    n = 0
    for node in range(n_nodes):
        first_of_node, slot = n, head[node]
        while slot >= 0:
            cell = slot // n_scales
            for other in members[cell]:
                if latest[other] < first_of_node:
                    latest[other], out[n, 0], out[n, 1], out[n, 2] = n, node, other, 0
                    n += 1
                out[latest[other], 2] += areas[cell]
            slot = following[slot]
    return out[:n].copy()
