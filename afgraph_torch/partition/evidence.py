"""What the graph stage knows that helps the hierarchy to merge."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..contour.layers import Perceptron
from ..contour.model import Boundaries
from ..superpixels.batch import CellBatch

Judge = Callable[[np.ndarray], np.ndarray]


class Evidence(NamedTuple):
    """It is outside autograd, since merging is discrete.

    Attributes:
        probabilities: `(M,)` of a true boundary between each two touching superpixels.
        cues: `(E, F)` further means along each border between cells.
        traits: `(B, C, D)` means over each cell.
        judge: logits of a true boundary from `describe_merges`.
    """

    probabilities: Tensor
    cues: Tensor | None = None
    traits: Tensor | None = None
    judge: Judge | None = None


def plain_evidence(weights: Tensor) -> Evidence:
    """Without a boundary model, a weak adjacency weight is the only sign of a boundary."""
    return Evidence((1 - weights.detach()).clamp(min=0.01))


@torch.no_grad()
def learned_evidence(
    found: Boundaries, colours: Tensor, cells: CellBatch, judge: Perceptron
) -> Evidence:
    drawn = cells.border_means(torch.ones_like(found.probabilities))
    cues = torch.cat([found.readings.borders, drawn[:, None]], 1)
    traits = torch.cat([colours, found.readings.cells], -1)
    return Evidence(found.probabilities.detach(), cues, traits, judge.on_host())
