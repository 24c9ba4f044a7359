"""Tidying a finished label map."""

import numpy as np
import torch
from torch import Tensor

from ..kernels.regions import connected_pieces, tally
from ..superpixels.merging import ColourRegions
from .labelling import by_falling_area


def clean(labels: np.ndarray, rgb: Tensor, connected: bool, min_size: int) -> np.ndarray:
    """Give each connected piece under `min_size` to its neighbour of nearest colour.

    Args:
        labels: `(H, W)` int32; -1 stays as it is.
        rgb: `(3, H, W)`, on the CPU.
        connected: whether each remaining piece gets a label of its own.
    """
    pieces, first = connected_pieces(labels[None])
    if not len(first):
        return labels
    regions = ColourRegions(pieces, len(first), rgb.contiguous().numpy())
    regions.absorb_small(min_size)
    kept = labels.ravel()[first[regions.largest_parts()]]
    pieces, first = connected_pieces(np.where(labels < 0, -1, kept[regions.labels()])[None])
    segments = np.arange(len(first)) if connected else kept[regions.labels().ravel()[first]]
    table, areas = (
        torch.from_numpy(x).long()[None] for x in (segments, tally(pieces.ravel(), len(first)))
    )
    numbers: np.ndarray = by_falling_area(table, areas, int(segments.max()) + 1)[0].int().numpy()
    return np.where(pieces < 0, -1, numbers[pieces])
