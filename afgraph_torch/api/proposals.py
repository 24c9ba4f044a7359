"""Ranked, overlapping masks of one image."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine.memory import free_bytes
from ..engine.threads import lazy
from ..engine.transfers import download, move_all
from ..partition.region_selection import RankedRegions

_ALWAYS_ALLOWED_BYTES = 2e9


class Proposals:
    """What `Embedding.proposals` returns: N regions, best first.

    Indexing by a slice, a number, or a list or tensor of numbers or booleans gives `Proposals`.

    Attributes:
        scores: `(N,)` in [0, 1]: a region's estimated IoU with an object, lowered if it overlaps
            a better region.
        boxes: `(N, 4)` float32 as x1, y1, x2, y2. They run along the pixels' outer edges.
        areas: `(N,)` int64, in pixels.
    """

    def __init__(self, ranked: RankedRegions, cell_map: Tensor, device: torch.device) -> None:
        self._ranked, self._cell_map, self._device = ranked, cell_map, device
        tables = ranked.scores.astype(np.float32), ranked.boxes.astype(np.float32), ranked.areas
        self.scores, self.boxes, self.areas = move_all([torch.tensor(x) for x in tables], device)

    @lazy
    def masks(self) -> Tensor:
        """`(N, H, W)` booleans. They are drawn at first use, so slice first to draw only a few."""
        regions, device = self._ranked.regions, self._device
        needed = len(self) * self._cell_map.numel()
        if needed > max(free_bytes(device), _ALWAYS_ALLOWED_BYTES):
            raise ValueError(
                f"{len(self):,} masks would take {needed / 1e9:.0f} GB; "
                "draw a few at a time, as in proposals[:10].masks"
            )
        tables = torch.from_numpy(regions.positions()), torch.from_numpy(regions.spans).long()
        positions, spans, pixels = move_all([*tables, self._cell_map], device)
        own = positions.index_select(0, spans[:, 0])
        members = pad((own >= spans[:, 1:2]) & (own < spans[:, 2:]), (1, 0))  # then a masked pixel
        index = (pixels.flatten() + 1).long()
        return members.gather(1, index.expand(len(self), -1)).view(len(self), *pixels.shape)

    def __len__(self) -> int:
        return len(self._ranked.scores)

    def __getitem__(self, index: Any) -> "Proposals":
        if isinstance(index, Tensor):
            (index,) = download(index)
        rows = np.atleast_1d(np.arange(len(self))[index])
        regions, *tables = self._ranked
        ranked = RankedRegions(regions.take(rows), *(each[rows] for each in tables))
        return Proposals(ranked, self._cell_map, self._device)

    def __iter__(self) -> Iterator["Proposals"]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        return f"Proposals(count={len(self)}, size={tuple(self._cell_map.shape)})"
