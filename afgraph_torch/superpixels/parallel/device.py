"""The back end for any device: a batch of pictures, in torch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...cells.on_device import build_cells, connected_pieces, kept_in_boxes, uncropped
from ...cells.tables import Cells
from ...engine.transfers import upload
from ...images.grid import Grid
from ...images.picture import Picture, rgb_on
from ...images.working import Window
from ...linalg.forests import any_of, connected_sets, pick, reduced, tally
from ...linalg.grouping import end_to_end
from .device_merging import absorb_small, atom_borders, find_atoms, grow_scales
from .device_pixels import Reduction, blur, lab_rows
from .fixed_lab import SHARP, SOFT, STEP, to_levels
from .recipe import Recipe, label_bits, recipe_for, signature_shifts
from .resizing import fill_holes


def oversegment(
    pictures: Sequence[Picture], windows: Sequence[Window], *, fine: bool = False
) -> list[Cells]:
    """The cells of pictures that are on one device, made there and left there."""
    device = pictures[0].values.device
    boxes = [window.box for window in windows]
    in_bytes = all(each.values.dtype == torch.uint8 for each in pictures)
    images = (
        [x.values.expand(3, -1, -1) for x in pictures] if in_bytes else rgb_on(device, pictures)
    )
    crops = [image[:, *box] for image, box in zip(images, boxes, strict=True)]
    full = Grid([(crop.shape[1], crop.shape[2]) for crop in crops], device)
    flat, kept = end_to_end(crops), kept_in_boxes(pictures, boxes)
    levels = flat.int().mul_(STEP) if in_bytes else to_levels(flat)

    sizes = [window.size for window in windows]
    recipes = [recipe_for(height * width, fine) for height, width in sizes]
    if full.sizes == sizes and kept is None:
        pixels, signatures = _cells_of_atoms(*_atoms(levels, full, recipes))
    else:
        if full.sizes == sizes and kept is not None:
            signatures = _signatures(fill_holes(levels, kept, full), full, recipes)
        else:
            signatures = _enlarged_signatures(levels, kept, full, Grid(sizes, device), recipes)
        signatures = signatures if kept is None else signatures.where(kept, -1)
        specks = [-(-area // (h * w)) for area, (h, w) in zip(full.areas, sizes, strict=True)]
        pixels, signatures = _cells(signatures, specks, full)

    pixels, whole = uncropped(pixels, full, pictures, boxes)
    n_scales = len(recipes[0].rounds)
    shifted = signatures[:, None] >> upload(signature_shifts(n_scales), device)
    return build_cells(pixels, shifted & (2 ** label_bits(n_scales) - 1), whole, full.areas)


def _atoms(levels: Tensor, grid: Grid, recipes: Sequence[Recipe]) -> tuple[Tensor, Tensor, Tensor]:
    """Each pixel's atom; the atoms' signatures, which hold every scale; and the touching pairs."""
    lab = lab_rows(levels)
    sharp = blur(lab, grid, *SHARP)
    atoms = find_atoms(lab, sharp, [each.atom_area for each in recipes], grid)
    borders = atom_borders(atoms, blur(sharp, grid, *SOFT), grid)
    pictures = any_of(grid.picture, atoms.owners, len(atoms.totals))
    rounds = np.stack([each.rounds for each in recipes], 1)
    labels = grow_scales(atoms.totals, pictures, borders, rounds)
    shifts = upload(signature_shifts(len(labels))[:, None], grid.device)
    return atoms.owners, (labels << shifts).sum(0), borders.ends


def _cells_of_atoms(owners: Tensor, signatures: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
    """As `_cells`, where every atom is still whole."""
    one, other = pick(signatures, pairs)
    cells, count = connected_sets(pairs.where(one == other, pairs[:1]), len(signatures))
    return pick(cells, owners), any_of(signatures, cells, count)


def _signatures(levels: Tensor, grid: Grid, recipes: Sequence[Recipe]) -> Tensor:
    owners, signatures, _ = _atoms(levels, grid, recipes)
    return pick(signatures, owners)


def _enlarged_signatures(
    levels: Tensor, kept: Tensor | None, full: Grid, working: Grid, recipes: Sequence[Recipe]
) -> Tensor:
    """Found on the working copies, and brought back along the full-size pictures' edges."""
    reduction = Reduction(full, working)
    counts = reduction.sums(torch.ones_like(levels[:1]) if kept is None else kept[None])[0]
    means = (reduction.sums(levels) // counts.clamp(min=1)).int()
    means = means if kept is None else fill_holes(means, counts > 0, working)
    # In a picture that was not reduced, the likest pixel is the pixel itself.
    likest = reduction.likest(means // STEP, levels // STEP)
    return pick(_signatures(means, working, recipes), likest)


def _cells(signatures: Tensor, least: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
    """The connected pieces of `(P,)` signatures, and the signature of each.

    A speck under `least` pixels is finer than the working copy could show, and joins a neighbour.
    """
    pieces, count = connected_pieces(signatures, grid)

    slots = pieces + 1
    kinds = any_of(signatures, slots, count + 1)[1:]
    if max(least) == 1:
        return pieces, kinds
    areas = tally(slots, count + 1)[1:]
    totals = pad(areas[:, None], (3, 0))  # without colours, the salts alone decide
    cells = absorb_small(pieces, totals, any_of(grid.each(least), slots, count + 1)[1:], grid)
    ranks = areas * count + torch.arange(count, device=grid.device)
    largest = reduced(ranks, cells.owners, len(cells.totals), "amax") % count
    pixels = pick(pad(cells.owners, (1, 0), value=-1), slots)
    return pixels, pick(kinds, largest)
