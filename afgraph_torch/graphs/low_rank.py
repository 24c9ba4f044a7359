"""The low-rank representation graph (Liu et al. 2013), with squared error for the noise."""

from torch import Tensor

from ..linalg.batches import unit_rows
from ..linalg.principal import principal_components
from .nodes import Nodes

_MAX_RANK = 16


def low_rank_code(points: Tensor, fit: float = 1.0) -> Tensor:
    """The Z that minimises |Z|_* + fit |X - ZX|^2 / 2, in closed form (Favaro et al. 2011)."""
    components, energy = principal_components(points, _MAX_RANK)
    energy = energy.clamp(min=1 / fit)
    return components * ((1 - 1 / (fit * energy)) / energy)[:, None] @ components.mT


def low_rank_graph(nodes: Nodes) -> Tensor:
    """|Z|, on unit-length features."""
    return low_rank_code(unit_rows(nodes.features)).abs()
