"""The back end for any device: a batch of images, in torch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...engine.transfers import upload
from ...images.checked import CheckedImage, rgb_on
from ...images.grid import Grid
from ...images.working import Crop
from ...linalg.forests import connected_sets, gather, representative, scatter_reduce, tally
from ...linalg.grouping import concat_flat
from ..cells import Cells
from ..device_cells import build_cells, connected_pieces, kept_in_boxes, uncropped
from .device_merging import absorb_small, find_fragments, fragment_borders, grow_scales
from .device_pixels import Reduction, blur, lab_rows
from .fixed_lab import SHARP, SOFT, STEP, to_levels
from .recipe import SuperpixelRecipe, label_bits, recipe_for, signature_shifts
from .resizing import fill_holes


def oversegment(
    checked_images: Sequence[CheckedImage], working_crops: Sequence[Crop], *, fine: bool = False
) -> list[Cells]:
    """The cells of images that are on one device, made there and left there."""
    device = checked_images[0].values.device
    boxes = [working_crop.box for working_crop in working_crops]
    in_bytes = all(each.values.dtype == torch.uint8 for each in checked_images)
    images = (
        [x.values if x.values.shape[0] == 3 else x.values.expand(3, -1, -1) for x in checked_images]
        if in_bytes
        else rgb_on(device, checked_images)
    )
    crops = [
        image if tuple(x.stop - x.start for x in box) == image.shape[1:] else image[:, *box]
        for image, box in zip(images, boxes, strict=True)
    ]
    full = Grid([(crop.shape[1], crop.shape[2]) for crop in crops], device)
    flat, kept = concat_flat(crops), kept_in_boxes(checked_images, boxes)
    levels = flat.int().mul_(STEP) if in_bytes else to_levels(flat)

    sizes = [working_crop.size for working_crop in working_crops]
    recipes = [recipe_for(height * width, fine) for height, width in sizes]
    if full.sizes == sizes and kept is None:
        pixels, signatures = _cells_of_fragments(*_fragments(levels, full, recipes))
    else:
        if full.sizes == sizes and kept is not None:
            signatures = _signatures(fill_holes(levels, kept, full), full, recipes)
        else:
            signatures = _enlarged_signatures(levels, kept, full, Grid(sizes, device), recipes)
        signatures = signatures if kept is None else signatures.where(kept, -1)
        islands = [-(-area // (h * w)) for area, (h, w) in zip(full.areas, sizes, strict=True)]
        pixels, signatures = _cells(signatures, islands, full)

    pixels, whole = uncropped(pixels, full, checked_images, boxes)
    n_scales = len(recipes[0].rounds)
    shifted = signatures[:, None] >> upload(signature_shifts(n_scales), device)
    return build_cells(pixels, shifted & (2 ** label_bits(n_scales) - 1), whole, full.areas)


def _fragments(
    levels: Tensor, grid: Grid, recipes: Sequence[SuperpixelRecipe]
) -> tuple[Tensor, Tensor, Tensor]:
    """Each pixel's fragment, the fragments' labels at all scales, and the touching pairs."""
    lab = lab_rows(levels)
    sharp = blur(lab, grid, *SHARP)
    fragments = find_fragments(lab, sharp, [each.fragment_area for each in recipes], grid)
    borders = fragment_borders(fragments, blur(sharp, grid, *SOFT), grid)
    images = representative(grid.image, fragments.owners, len(fragments.totals))
    rounds = np.stack([each.rounds for each in recipes], 1)
    labels = grow_scales(fragments.totals, images, borders, rounds)
    shifts = upload(signature_shifts(len(labels))[:, None], grid.device)
    return fragments.owners, (labels << shifts).sum(0), borders.ends


def _cells_of_fragments(owners: Tensor, signatures: Tensor, pairs: Tensor) -> tuple[Tensor, Tensor]:
    """Find the cells of a batch in which every fragment is still whole."""
    one, other = gather(signatures, pairs)
    cells, count = connected_sets(pairs.where(one == other, pairs[:1]), len(signatures))
    return gather(cells, owners), representative(signatures, cells, count)


def _signatures(levels: Tensor, grid: Grid, recipes: Sequence[SuperpixelRecipe]) -> Tensor:
    owners, signatures, _ = _fragments(levels, grid, recipes)
    return gather(signatures, owners)


def _enlarged_signatures(
    levels: Tensor,
    kept: Tensor | None,
    full: Grid,
    working: Grid,
    recipes: Sequence[SuperpixelRecipe],
) -> Tensor:
    """Found on the working copies, and brought back along the full-size images' edges."""
    reduction = Reduction(full, working)
    counts = reduction.sums(torch.ones_like(levels[:1]) if kept is None else kept[None])[0]
    means = (reduction.sums(levels) // counts.clamp(min=1)).int()
    means = means if kept is None else fill_holes(means, counts > 0, working)
    # In an image that was not reduced, the most similar pixel is the pixel itself.
    most_similar = reduction.most_similar(means // STEP, levels // STEP)
    return gather(_signatures(means, working, recipes), most_similar)


def _cells(signatures: Tensor, least: Sequence[int], grid: Grid) -> tuple[Tensor, Tensor]:
    """The connected pieces of `(P,)` signatures, and the signature of each.

    A piece under `least` pixels is finer than the working copy could show, and joins a neighbour.
    """
    pieces, count = connected_pieces(signatures, grid)

    slots = pieces + 1
    kinds = representative(signatures, slots, count + 1)[1:]
    if max(least) == 1:
        return pieces, kinds
    areas = tally(slots, count + 1)[1:]
    totals = pad(areas[:, None], (3, 0))  # without colours, the salts alone decide
    cells = absorb_small(
        pieces, totals, representative(grid.each(least), slots, count + 1)[1:], grid
    )
    ranks = areas * count + torch.arange(count, device=grid.device)
    largest = scatter_reduce(ranks, cells.owners, len(cells.totals), "amax") % count
    pixels = gather(pad(cells.owners, (1, 0), value=-1), slots)
    return pixels, gather(kinds, largest)
