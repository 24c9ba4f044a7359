"""The relaxed normalized cut of soft labels (Tang, Djelouah, Perazzi, Boykov and Schroers 2018)."""

from collections.abc import Sequence

from torch import Tensor

from ..features.pooling import node_means
from .cell_graph import CellGraph

_EMPTY = 1e-6  # of the graph's volume; keeps the slope finite where a class is absent


def normalized_cuts(probabilities: Sequence[Tensor], graph: CellGraph) -> Tensor:
    """Return `(B,)` sums over the classes of 1 - p'Wp / d'p, for the fused graph W with degrees d.

    Args:
        probabilities: `(C, h, w)` an image. A class's p is its mean over each superpixel.
    """
    cells, weights = graph.cells, graph.fused.graph
    means = node_means(probabilities, cells).contiguous()
    degrees = weights.row_sums()[:, None]
    within, volumes, whole = (
        each.view(len(cells.images), cells.width, -1).sum(1)
        for each in (means * (weights @ means), means * degrees, degrees)
    )
    return (1 - within / (volumes + _EMPTY * whole)).sum(1)
