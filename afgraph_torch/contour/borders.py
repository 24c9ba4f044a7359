"""From the edge network's maps to numbers for each cell and each border between cells."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torch.nn.utils.rnn import pad_sequence

from ..images.picture import Picture
from ..images.working import Box, working_copy
from ..linalg.grouping import label_sums, nearest_positions
from ..superpixels.batch import CellBatch
from ..superpixels.cells import Cells
from .cues import pixel_cues
from .edge_net import EdgeNet


class Readings(NamedTuple):
    """What the edge network saw.

    Attributes:
        borders: `(E, 5)` means along each border: edge probability and logit; L, ab and
            relative gradient.
        cells: `(B, C, 9)` means over each cell: edge probability, then appearance.
    """

    borders: Tensor
    cells: Tensor


def read_borders(
    net: EdgeNet, pictures: Sequence[Picture], cells: CellBatch, working_pixels: int | None
) -> Readings:
    """Run `net` on the working copies, those of one size together."""
    copies = [working_copy(picture.to(cells.device), working_pixels) for picture in pictures]
    by_size = defaultdict(list)
    for index, (rgb, _) in enumerate(copies):
        by_size[rgb.shape].append(index)
    readings = {}
    for indices in by_size.values():
        maps = _maps(net, torch.stack([copies[index][0] for index in indices]).to(cells.dtype))
        for index, along, over in zip(indices, *maps, strict=True):
            readings[index] = _read(along, over, cells.pictures[index], copies[index][1])
    on_borders, on_cells = zip(*(readings[index] for index in range(len(copies))), strict=True)
    lengths = torch.cat([picture.borders[:, 2:] for picture in cells.pictures]).to(cells.device)
    totals = pad_sequence(list(on_cells), batch_first=True)
    means = (totals[..., 1:] / totals[..., :1].clamp(min=1)).to(cells.dtype)
    return Readings(torch.cat(on_borders) / (2 * lengths), means)


def _maps(net: EdgeNet, rgb: Tensor) -> tuple[Tensor, Tensor]:
    """The maps to sum along borders and (after a map of ones) over cells, at `rgb`'s size."""
    cues = pixel_cues(rgb)
    logits, appearance = net(cues)
    logits = (logits + net(cues.flip(-1))[0].flip(-1)) / 2  # the mirror image errs differently
    along = torch.cat([logits.sigmoid(), logits / 3, cues[:, 3:5].mean(1, True), cues[:, 8:]], 1)
    window = (..., slice(rgb.shape[-2]), slice(rgb.shape[-1]))
    along = interpolate(along.contiguous(), scale_factor=2.0, mode="bilinear")[window].contiguous()
    appearance = interpolate(appearance.contiguous(), scale_factor=4.0)[window]
    return along, torch.cat([torch.ones_like(along[:, :1]), along[:, :1], appearance], 1)


def _read(along: Tensor, over: Tensor, cells: Cells, box: Box) -> tuple[Tensor, Tensor]:
    """One picture's sums over both sides of its borders, and over its cells."""
    home, (height, width) = cells.pixels.device, along.shape[1:]
    pixels, crossings = cells.pixels[box], cells.crossings.long().T
    places = crossings[:2].flatten()
    if cells.pixels.shape != (height, width):
        y, x = places // cells.pixels.shape[1], places % cells.pixels.shape[1]
        y = nearest_positions(pixels.shape[0], height, home)[y - box[0].start]
        places = y * width + nearest_positions(pixels.shape[1], width, home)[x - box[1].start]
        rows = nearest_positions(height, pixels.shape[0], home)
        pixels = pixels[rows][:, nearest_positions(width, pixels.shape[1], home)]
    indices = torch.stack([places, crossings[2].repeat(2)]).to(along.device)
    sources, borders = indices[:, None].expand(-1, len(along), -1)
    sums = along.new_zeros(len(along), len(cells.borders))
    sums.scatter_add_(1, borders, along.flatten(1).gather(1, sources))
    return sums.T, label_sums(over, pixels.to(along.device), len(cells.areas))
