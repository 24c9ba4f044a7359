"""A user's own edge detector as the boundary model."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ..graphs.stage import LOGIT_SCALE, AdjacencyGraph, ImageBatch
from ..images.canvas import Canvas
from .base import BoundaryModel, edge_weights_from

EdgeDetector = Callable[[Tensor], Tensor]
"""`(B, 3, H, W)` RGB in [0, 1], to `(B, 1, h, w)` boundary probabilities of any resolution."""

_MIN_PROBABILITY = 1e-4  # keeps a logit finite


class CustomBoundaryModel(BoundaryModel):
    """An edge's weight falls with the mean probability along its border. It has no classifier."""

    def __init__(self, detector: EdgeDetector) -> None:
        super().__init__()
        self.edges = _CheckedDetector(detector)

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        cells, probabilities = batch.cells, self.statistics(batch).borders[:, :1]
        lengths = cells.border_lengths[:, None]
        sums = cells.sum_into_edges(torch.cat([probabilities * lengths, lengths], 1))
        mean, lengths = sums[:, 0] / sums[:, 1], sums[:, 1]
        weights = edge_weights_from(mean.logit(_MIN_PROBABILITY), lengths)
        return AdjacencyGraph(weights, mean, mean.detach().clamp(min=_MIN_PROBABILITY))

    def set_learnable(self, learnable: bool) -> None:
        """A user's own parameters are left as they are."""


class _CheckedDetector(nn.Module):
    """Gives a detector the interface of an `EdgeNetwork`."""

    shares_canvases = False

    def __init__(self, detector: EdgeDetector) -> None:
        super().__init__()
        self.detector = detector

    def maps(self, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
        found = self.detector(rgb)
        if not isinstance(found, Tensor) or found.ndim != 4 or found.shape[:2] != (len(rgb), 1):
            got = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(
                f"adjacency= must return a tensor of shape ({len(rgb)}, 1, h, w), got {got}"
            )
        if not ((found >= 0) & (found <= 1)).all():
            raise ValueError("adjacency= must return probabilities in [0, 1]; apply a sigmoid")
        found = interpolate(found.to(rgb.dtype), rgb.shape[2:], mode="bilinear")
        no_appearance = torch.zeros_like(found[..., ::4, ::4])
        return torch.cat([found, found.logit(_MIN_PROBABILITY) / LOGIT_SCALE], 1), no_appearance
