"""Sparse self-representation: each point as a combination of a few of the others.

Points are `(B, N, D)`, of unit length, and zero for padding.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .batches import open_rows, precise, put_rows, restored, take_rows

_MAX_STEPS = 20


class SparseCode(NamedTuple):
    """`(B, N, s)` chosen points, and their coefficients."""

    support: Tensor
    coefficients: Tensor


def least_squares(points: Tensor, support: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Fit `(B, n, D)` targets by the points of their `(B, n, s)` supports.

    Neighbours are often dependent, which CUDA's `lstsq` gets silently wrong; hence a ridged
    Gram matrix, in float64. Returns the coefficients and the residuals.
    """
    atoms, goals = precise(take_rows(points, support)), precise(targets)[..., None]
    gram = atoms @ atoms.mT
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    ridged = gram.add(identity, alpha=4e3 * torch.finfo(gram.dtype).eps)
    coefficients = torch.linalg.solve_ex(ridged, atoms @ goals).result
    residuals = goals - atoms.mT @ coefficients
    return restored(coefficients[..., 0], points), restored(residuals[..., 0], points)


@torch.no_grad()
def subspace_pursuit(points: Tensor, sparsity: int = 3, tolerance: float = 1e-6) -> SparseCode:
    """Algorithm 1, as Dai and Milenkovic (2009) give it.

    A point stops once its residual is under `tolerance` or no longer falls.
    """
    sparsity = min(sparsity, points.shape[1] - 1)
    own = _own_rows(points)
    support = _most_correlated(points, points, own, sparsity)
    coefficients, residuals = least_squares(points, support, points)
    unfinished = residuals.norm(dim=-1, keepdim=True) > tolerance
    extra = min(sparsity, points.shape[1] - 1 - sparsity)
    for _ in range(_MAX_STEPS if extra else 0):
        rows = open_rows(unfinished[..., 0])
        if rows.shape[1] == 0:
            break
        targets, kept, old = (take_rows(each, rows) for each in (points, support, residuals))
        barred = torch.cat([rows[..., None], kept], -1)
        wider = torch.cat([kept, _most_correlated(points, old, barred, extra)], -1)
        weights, _ = least_squares(points, wider, targets)
        trial = wider.gather(-1, weights.abs().topk(sparsity).indices)
        fitted, new = least_squares(points, trial, targets)
        length = new.norm(dim=-1, keepdim=True)
        better = take_rows(unfinished, rows) & (length < 0.999 * old.norm(dim=-1, keepdim=True))
        for table, update in ((support, trial), (coefficients, fitted), (residuals, new)):
            put_rows(table, rows, update.where(better, take_rows(table, rows)))
        put_rows(unfinished, rows, better & (length > tolerance))
    return SparseCode(support, coefficients)


@torch.no_grad()
def orthogonal_matching_pursuit(
    points: Tensor, sparsity: int = 3, tolerance: float = 1e-6
) -> SparseCode:
    """Add the point most correlated with the residual, one at a time (Pati et al. 1993)."""
    taken, residuals = _own_rows(points), points
    coefficients = points[..., :0]
    for _ in range(min(sparsity, points.shape[1] - 1)):
        unfinished = residuals.norm(dim=-1, keepdim=True) > tolerance
        taken = torch.cat([taken, _most_correlated(points, residuals, taken, 1)], -1)
        fitted, remainder = least_squares(points, taken[..., 1:], points)
        coefficients = fitted.where(unfinished, torch.nn.functional.pad(coefficients, (0, 1)))
        residuals = remainder.where(unfinished, residuals)
    return SparseCode(taken[..., 1:], coefficients)


def _own_rows(points: Tensor) -> Tensor:
    return torch.arange(points.shape[1], device=points.device).expand(len(points), -1)[..., None]


def _most_correlated(points: Tensor, signals: Tensor, barred: Tensor, count: int) -> Tensor:
    return (signals @ points.mT).abs_().scatter_(-1, barred, -1).topk(count).indices
