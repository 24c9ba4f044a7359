"""The CPU's back end: one image, in numba."""

from functools import partial

import numpy as np
import torch

from ...engine.devices import CPU
from ...engine.threads import Map
from ...images.checked import CheckedImage
from ...images.grid import Grid
from ...images.working import Crop
from ...kernels.regions import connected_pieces, renumber, renumber_by_appearance, singletons, tally
from ...linalg.grouping import nearest_positions
from ..cells import Cells
from .fixed_lab import SHARP, SOFT, STEP, to_levels
from .host_fragments import absorb_small, find_fragments
from .host_pixels import block_sums, blur, lab_planes, most_similar
from .host_scales import fragment_borders, grow_scale, join_alike
from .recipe import SuperpixelRecipe, recipe_for, signature_shifts
from .resizing import enlarging_axis, fill_holes

_BANDS = 8  # of a large image's rows, to share among threads


def oversegment(image: CheckedImage, crop: Crop, each: Map = map, *, fine: bool = False) -> Cells:
    """`each` may grow the scales on several threads. `fine` chooses the other recipe."""
    values, step = image.values[:, *crop.box], STEP
    if values.dtype != torch.uint8:
        values, step = to_levels(image.rgb[:, *crop.box]).short(), 1
    full = values.expand(3, -1, -1).contiguous().numpy()
    kept = None if image.mask is None else image.mask[crop.box].contiguous().numpy()
    if kept is None and full.shape[1:] == crop.size:
        levels, lab = full, lab_planes(full, step)
    else:
        levels = _working_levels(full, step, kept, crop.size)
        lab = lab_planes(levels, 1)

    fragments, labels, borders = _superpixels(lab, recipe_for(lab[0].size, fine), each)
    signatures = (labels.astype(np.int64) << signature_shifts(len(labels))[:, None]).sum(0)
    if levels is full and fragments.shape == image.size:  # every fragment is whole
        cells, one_fragment = join_alike(borders, signatures)
        owners = renumber(fragments.ravel(), cells).reshape(fragments.shape)
        return Cells.from_members(owners, labels[:, one_fragment])
    _, first, kinds = np.unique(signatures, return_index=True, return_inverse=True)
    pixels = renumber(fragments.ravel(), kinds.astype(np.int32)).reshape(fragments.shape)
    if full.shape != levels.shape:
        shallow = full if step == STEP else (full // STEP).astype(np.uint8)
        pixels = _enlarged(pixels, levels // STEP, shallow, each)
    if kept is not None:
        pixels[~kept] = -1
    pixels, cell_kinds = _cells(pixels, -(-pixels.size // fragments.size))
    if pixels.shape != image.size:
        inside, pixels = pixels, np.full(image.size, -1, np.int32)
        pixels[crop.box] = inside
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


def _superpixels(lab: np.ndarray, recipe: SuperpixelRecipe, each: Map) -> tuple[np.ndarray, ...]:
    """An `(h, w)` map of fragments, their `(S, A)` labels, and their borders."""
    sharp = blur(lab, *SHARP)
    fragments, totals = find_fragments(lab, sharp, recipe.fragment_area)
    borders = fragment_borders(fragments, totals, blur(sharp, *SOFT))
    return (
        fragments,
        np.stack(list(each(partial(grow_scale, fragments, borders, totals), recipe.rounds))),
        borders,
    )


def _enlarged(labels: np.ndarray, reduced: np.ndarray, full: np.ndarray, each: Map) -> np.ndarray:
    out = np.empty(full.shape[1:], np.int32)
    down, across = map(enlarging_axis, out.shape, labels.shape)
    bands = np.array_split(np.arange(len(labels)), _BANDS)
    list(each(partial(most_similar, labels, reduced, full, down, across, out), bands))
    return out


def _cells(kinds: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """The connected pieces of an `(H, W)` map, and the kind of each.

    A piece under `least` pixels is finer than the working copy could show, and joins a neighbour.
    """
    pieces, first = connected_pieces(kinds[None])
    piece_kinds = kinds.ravel()[first]
    if least == 1:
        return pieces, piece_kinds
    totals = np.zeros((len(first), 4), np.int64)  # without colours, the salts alone decide
    totals[:, 3] = tally(pieces.ravel(), len(first))
    owners, merged = absorb_small(pieces, totals, least)
    renumber_by_appearance(owners, singletons(len(merged)), len(merged))
    order = np.lexsort((totals[:, 3], owners))
    largest = order[np.diff(owners[order], append=-1) != 0]
    return renumber(pieces.ravel(), owners).reshape(pieces.shape), piece_kinds[largest]
