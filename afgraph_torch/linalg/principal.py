"""Principal components, with gradients that stay finite when variances repeat."""

import torch
from torch import Tensor

from .eigen import top_eigenpairs


def principal_components(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`(B, N, D)` points on their `count` leading axes, and the `(B, count)` energy of each."""
    tall = points.shape[1] >= points.shape[2]
    gram = points.mT @ points if tall else points @ points.mT
    bound = torch.linalg.matrix_norm(gram.detach())[:, None] + 1e-12
    gram, size = gram / bound[..., None], gram.shape[1]
    pairs = top_eigenpairs(gram.bmm, [size] * len(gram), min(count, size), gram[..., 0], dense=True)
    energy = pairs.values * bound
    if tall:
        return points @ pairs.vectors, energy
    return pairs.vectors * (energy + torch.finfo(energy.dtype).eps * bound).sqrt()[:, None], energy


def reduce_dimensions(points: Tensor, count: int = 16) -> Tensor:
    """Project onto at most `count` dimensions, for solvers whose cost grows with their square."""
    return points if points.shape[-1] <= count else principal_components(points, count)[0]
