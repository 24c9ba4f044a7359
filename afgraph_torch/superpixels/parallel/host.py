"""The CPU's back end: one picture, in numba."""

from functools import partial

import numpy as np
import torch

from ...cells.tables import Cells
from ...engine.devices import CPU
from ...engine.threads import Map
from ...images.grid import Grid
from ...images.picture import Picture
from ...images.working import Window
from ...kernels.regions import connected_pieces, renumber, tally
from ...linalg.grouping import nearest_positions
from .fixed_lab import SHARP, SOFT, STEP, to_levels
from .host_atoms import absorb_small, find_atoms
from .host_pixels import block_sums, blur, lab_planes, likest
from .host_scales import atom_borders, grow_scale, join_alike
from .recipe import Recipe, recipe_for, signature_shifts
from .resizing import enlarging_axis, fill_holes

_BANDS = 8  # of a large picture's rows, to share among threads


def oversegment(picture: Picture, window: Window, each: Map = map, *, fine: bool = False) -> Cells:
    """`each` may grow the scales on several threads. `fine` chooses the other recipe."""
    values, step = picture.values[:, *window.box], STEP
    if values.dtype != torch.uint8:
        values, step = to_levels(picture.rgb[:, *window.box]).short(), 1
    full = values.expand(3, -1, -1).contiguous().numpy()
    kept = None if picture.mask is None else picture.mask[window.box].contiguous().numpy()
    if kept is None and full.shape[1:] == window.size:
        levels, lab = full, lab_planes(full, step)
    else:
        levels = _working_levels(full, step, kept, window.size)
        lab = lab_planes(levels, 1)

    atoms, labels, borders = _superpixels(lab, recipe_for(lab[0].size, fine), each)
    signatures = (labels.astype(np.int64) << signature_shifts(len(labels))[:, None]).sum(0)
    if levels is full and atoms.shape == picture.size:  # every atom is whole
        cells, one_atom = join_alike(borders, signatures)
        owners = renumber(atoms.ravel(), cells).reshape(atoms.shape)
        return Cells.from_members(owners, labels[:, one_atom])
    _, first, kinds = np.unique(signatures, return_index=True, return_inverse=True)
    pixels = renumber(atoms.ravel(), kinds.astype(np.int32)).reshape(atoms.shape)
    if full.shape != levels.shape:
        shallow = full if step == STEP else (full // STEP).astype(np.uint8)
        pixels = _enlarged(pixels, levels // STEP, shallow, each)
    if kept is not None:
        pixels[~kept] = -1
    pixels, cell_kinds = _cells(pixels, -(-pixels.size // atoms.size))
    if pixels.shape != picture.size:
        inside, pixels = pixels, np.full(picture.size, -1, np.int32)
        pixels[window.box] = inside
    return Cells.from_members(pixels, labels[:, first[cell_kinds]])


def _working_levels(
    full: np.ndarray, step: int, kept: np.ndarray | None, size: tuple[int, int]
) -> np.ndarray:
    """The mean of each block's kept pixels, with holes filled."""
    rows, columns = map(nearest_positions, full.shape[1:], size)
    if kept is None:
        counts = np.outer(np.bincount(rows), np.bincount(columns))
    else:
        counts = block_sums(kept[None].view(np.uint8), rows, columns)[0]
    levels = (block_sums(full, rows, columns) * step // counts.clip(1)).astype(np.int16)
    if counts.all():
        return levels
    flat, covered = torch.from_numpy(levels).flatten(1), torch.from_numpy(counts.ravel() > 0)
    return fill_holes(flat, covered, Grid([size], CPU)).numpy().reshape(levels.shape)


def _superpixels(lab: np.ndarray, recipe: Recipe, each: Map) -> tuple[np.ndarray, ...]:
    """An `(h, w)` map of atoms, their `(S, A)` labels, and their borders."""
    sharp = blur(lab, *SHARP)
    atoms, totals = find_atoms(lab, sharp, recipe.atom_area)
    borders = atom_borders(atoms, totals, blur(sharp, *SOFT))
    return atoms, np.stack(list(each(partial(grow_scale, borders, totals), recipe.rounds))), borders


def _enlarged(labels: np.ndarray, reduced: np.ndarray, full: np.ndarray, each: Map) -> np.ndarray:
    out = np.empty(full.shape[1:], np.int32)
    down, across = map(enlarging_axis, out.shape, labels.shape)
    bands = np.array_split(np.arange(len(labels)), _BANDS)
    list(each(partial(likest, labels, reduced, full, down, across, out), bands))
    return out


def _cells(kinds: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """The connected pieces of an `(H, W)` map, and the kind of each.

    A speck under `least` pixels is finer than the working copy could show, and joins a neighbour.
    """
    pieces, first = connected_pieces(kinds[None])
    piece_kinds = kinds.ravel()[first]
    if least == 1:
        return pieces, piece_kinds
    totals = np.zeros((len(first), 4), np.int64)  # without colours, the salts alone decide
    totals[:, 3] = tally(pieces.ravel(), len(first))
    owners, _ = absorb_small(pieces, totals, least)
    order = np.lexsort((totals[:, 3], owners))
    largest = order[np.diff(owners[order], append=-1) != 0]
    return renumber(pieces.ravel(), owners).reshape(pieces.shape), piece_kinds[largest]
