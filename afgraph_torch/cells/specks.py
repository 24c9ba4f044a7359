"""Specks that a mask cuts off. Nothing touches them, so each would become a segment of its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ..engine.devices import CPU
from ..engine.transfers import download
from ..images.holes import filled
from ..linalg.batches import repeated
from ..linalg.forests import connected_sets, pick, reduced
from .tables import Cells, move_cells

SMALL_FRAME = 8000  # for `objects`, to which only an island under 16 pixels is a speck

_FRAME_SHARE = 500  # a speck is under 1/500 of the frame, or about a superpixel
_LARGEST_SHARE = 10  # and under 1/10 of the largest island


def without_specks(pictures: Sequence[Cells], frame: int | None = None) -> list[Cells]:
    """Give each speck's pixels to the nearest cell of a larger island.

    They are looked for on the cells' own device. Only a picture that has any goes by the host.

    Args:
        frame: counts in place of each picture's own, if a speck's size is not to follow that.
    """
    cleaned, by_device = list(pictures), dict[torch.device, list[int]]()
    for place, cells in enumerate(pictures):
        if cells.masked:
            by_device.setdefault(cells.pixels.device, []).append(place)
    for device, places in by_device.items():
        found = dict(zip(places, _find([pictures[place] for place in places], frame), strict=True))
        places = [place for place in places if found[place].any()]
        on_host = move_cells([pictures[place] for place in places], CPU)
        joined = [_join(cells, found[place]) for cells, place in zip(on_host, places, strict=True)]
        for place, cells in zip(places, move_cells(joined, device), strict=True):
            cleaned[place] = cells
    return cleaned


def _find(pictures: Sequence[Cells], frame: int | None) -> list[np.ndarray]:
    """For each picture, which of its cells are in specks."""
    device, counts = pictures[0].pixels.device, [len(cells.areas) for cells in pictures]
    n_borders = [len(cells.borders) for cells in pictures]
    first = repeated(np.cumsum(counts) - counts, n_borders, device)
    links = torch.cat([cells.borders[:, :2] for cells in pictures]).T + first
    islands, n_islands = connected_sets(links, sum(counts))
    areas = torch.cat([cells.areas for cells in pictures]).long()
    areas = pick(reduced(areas, islands, n_islands, "sum"), islands)
    owners = repeated(np.arange(len(counts)), counts, device)
    largest = pick(reduced(areas, owners, len(counts), "amax"), owners)
    frames = repeated([frame or cells.frame for cells in pictures], counts, device)
    (specks,) = download((areas * _FRAME_SHARE < frames) & (areas * _LARGEST_SHARE < largest))
    return np.split(specks, np.cumsum(counts)[:-1])


def _join(cells: Cells, specks: np.ndarray) -> Cells:
    pixels = cells.pixels.numpy()
    numbers = np.append(np.where(specks, -1, np.cumsum(~specks) - 1), -1).astype(np.int32)
    joined = np.where(pixels >= 0, filled(numbers[pixels]), -1).astype(np.int32)
    return replace(
        Cells.from_members(joined, cells.labels().numpy()[:, ~specks]), upright=cells.upright
    )
