"""The l2 graph (Peng et al. 2017)."""

import torch
from torch import Tensor

from ..linalg.batches import unit_rows
from .nodes import Nodes


def ridge_code(points: Tensor, ridge: float = 0.1) -> Tensor:
    """Row i minimises |x_i - X'c|^2 + ridge |c|^2, with c_i = 0: a leave-one-out hat matrix."""
    identity = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
    hat = points @ torch.linalg.solve_ex(points.mT @ points + ridge * identity, points.mT).result
    leverage = hat.diagonal(dim1=1, dim2=2)
    return (hat - leverage.diag_embed()) / (1 - leverage[..., None])


def l2_graph(nodes: Nodes) -> Tensor:
    """(|C| + |C|') / 2, on unit-length features."""
    weights = ridge_code(unit_rows(nodes.features)).abs()
    return (weights + weights.mT) / 2
