"""Small islands that a mask cuts off. Each touches nothing, and so would be a segment."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..engine.devices import CPU
from ..engine.transfers import download
from ..images.holes import fill_masked
from ..linalg.batches import repeated
from ..linalg.forests import connected_sets, gather, scatter_reduce
from .cells import Cells, move_cells

IslandRule = Callable[[Tensor, Tensor, Tensor], Tensor]
"""Which islands are small, given their areas, the largest one's, and the mask's bounding box's."""


def smaller_than_a_superpixel(areas: Tensor, largest: Tensor, frame: Tensor) -> Tensor:
    """Mark the islands under 1/500 of the bounding box and under 1/10 of the largest island."""
    return (500 * areas < frame) & (10 * areas < largest)


def without_small_islands(images: Sequence[Cells], is_small: IslandRule) -> list[Cells]:
    """Give each small island's pixels to the nearest cell of a larger island.

    They are looked for on the cells' own device. Only an image that has any goes by the host.
    """
    cleaned, by_device = list(images), dict[torch.device, list[int]]()
    for place, cells in enumerate(images):
        if cells.masked:
            by_device.setdefault(cells.pixels.device, []).append(place)
    for device, places in by_device.items():
        found = dict(zip(places, _find([images[place] for place in places], is_small), strict=True))
        places = [place for place in places if found[place].any()]
        on_host = move_cells([images[place] for place in places], CPU)
        joined = [_join(cells, found[place]) for cells, place in zip(on_host, places, strict=True)]
        for place, cells in zip(places, move_cells(joined, device), strict=True):
            cleaned[place] = cells
    return cleaned


def _find(images: Sequence[Cells], is_small: IslandRule) -> list[np.ndarray]:
    """Mark the cells of each image that are in small islands."""
    device, counts = images[0].pixels.device, [len(cells.areas) for cells in images]
    n_borders = [len(cells.borders) for cells in images]
    first = repeated(np.cumsum(counts) - counts, n_borders, device)
    links = torch.cat([cells.borders[:, :2] for cells in images]).T + first
    islands, n_islands = connected_sets(links, sum(counts))
    areas = torch.cat([cells.areas for cells in images]).long()
    areas = gather(scatter_reduce(areas, islands, n_islands, "sum"), islands)
    owners = repeated(np.arange(len(counts)), counts, device)
    largest = gather(scatter_reduce(areas, owners, len(counts), "amax"), owners)
    frames = repeated([cells.frame for cells in images], counts, device)
    (small_islands,) = download(is_small(areas, largest, frames))
    return np.split(small_islands, np.cumsum(counts)[:-1])


def _join(cells: Cells, islands: np.ndarray) -> Cells:
    pixels = cells.pixels.numpy()
    numbers = np.append(np.where(islands, -1, np.cumsum(~islands) - 1), -1).astype(np.int32)
    joined = np.where(pixels >= 0, fill_masked(numbers[pixels]), -1).astype(np.int32)
    return replace(
        Cells.from_members(joined, cells.labels().numpy()[:, ~islands]), upright=cells.upright
    )
