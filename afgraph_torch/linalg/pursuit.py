"""Sparse self-representation: each point as a combination of a few of the others.

Points are `(B, N, D)`, of unit length, and zero for padding.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from .batches import flat_rows, from_float64, open_rows, put_rows, take_rows, to_float64

_MAX_STEPS = 20
_MANY_DIMENSIONS = 32


class SparseCode(NamedTuple):
    """`(B, N, s)` chosen points, and their coefficients."""

    support: Tensor
    coefficients: Tensor


def least_squares(points: Tensor, support: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Fit `(B, n, D)` targets by the points of their `(B, n, s)` supports.

    Neighbours are often dependent, which CUDA's `lstsq` gets silently wrong; hence a ridged
    Gram matrix, in float64. Returns the coefficients and the residuals.
    """
    atoms, goals = to_float64(take_rows(points, support)), to_float64(targets)[..., None]
    gram = atoms @ atoms.mT
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    ridged = gram.add(identity, alpha=4e3 * torch.finfo(gram.dtype).eps)
    coefficients = torch.linalg.solve_ex(ridged, atoms @ goals).result
    residuals = goals - atoms.mT @ coefficients
    return from_float64(coefficients[..., 0], points), from_float64(residuals[..., 0], points)


class _Coordinates:
    """Fits points by others, and keeps what is left over as a vector."""

    def __init__(self, points: Tensor) -> None:
        self.points = points

    def first_guess(self, count: int) -> Tensor:
        return _nearest_lines(self.points, count)

    def fit(self, support: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fit the points of `(B, n)` rows, giving coefficients, residuals and their lengths."""
        coefficients, residuals = least_squares(self.points, support, take_rows(self.points, rows))
        return coefficients, residuals, residuals.norm(dim=-1, keepdim=True)

    def most_correlated(self, residuals: Tensor, barred: Tensor, count: int) -> Tensor:
        return _most_correlated(self.points, residuals, barred, count)


class _Products:
    """The same for many dimensions. A residual is kept as its weights on a point and a support."""

    def __init__(self, points: Tensor) -> None:
        self.wholes = points @ points.mT

    def first_guess(self, count: int) -> Tensor:
        return _largest(self.wholes.abs(), _own_rows(self.wholes), count)

    def fit(self, support: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        size, table = self.wholes.shape[1], self.wholes.flatten(1)
        both = torch.cat([support, rows[..., None]], -1)
        places = both[..., :, None] * size + both[..., None, :]
        products = to_float64(table.gather(1, places.flatten(1))).view(places.shape)
        gram, goals, own = products[..., :-1, :-1], products[..., :-1, -1:], products[..., -1, -1:]
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        ridged = gram.add(identity, alpha=4 * torch.finfo(table.dtype).eps)
        coefficients = torch.linalg.solve_ex(ridged, goals).result
        lengths = from_float64((own - (coefficients * goals).sum(-2)).relu().sqrt(), table)
        coefficients = from_float64(coefficients[..., 0], table)
        return coefficients, pad(-coefficients, (1, 0), value=1), lengths

    def most_correlated(self, residuals: Tensor, barred: Tensor, count: int) -> Tensor:
        """`barred` holds each row's own point, and then its support."""
        places = flat_rows(barred, self.wholes.shape[1]).view(-1, barred.shape[-1])
        table, weights = self.wholes.flatten(0, 1), residuals.flatten(0, 1)
        products = embedding_bag(places, table, mode="sum", per_sample_weights=weights)
        return _largest(products.unflatten(0, barred.shape[:2]).abs_(), barred, count)


@torch.no_grad()
def subspace_pursuit(points: Tensor, sparsity: int = 3, tolerance: float = 1e-6) -> SparseCode:
    """Algorithm 1, as Dai and Milenkovic (2009) give it.

    A point stops once its residual is under `tolerance` or no longer falls.
    """
    space = _Products(points) if points.shape[2] > _MANY_DIMENSIONS else _Coordinates(points)
    sparsity = min(sparsity, points.shape[1] - 1)
    own = _own_rows(points)
    support = space.first_guess(sparsity)
    coefficients, residuals, lengths = space.fit(support, own[..., 0])
    unfinished = lengths > tolerance
    extra = min(sparsity, points.shape[1] - 1 - sparsity)
    for _ in range(_MAX_STEPS if extra else 0):
        rows = open_rows(unfinished[..., 0])
        if rows.shape[1] == 0:
            break
        kept, old = take_rows(support, rows), take_rows(residuals, rows)
        barred = torch.cat([rows[..., None], kept], -1)
        wider = torch.cat([kept, space.most_correlated(old, barred, extra)], -1)
        trial = wider.gather(-1, space.fit(wider, rows)[0].abs().topk(sparsity).indices)
        fitted, new, length = space.fit(trial, rows)
        better = take_rows(unfinished, rows) & (length < 0.999 * take_rows(lengths, rows))
        updates = (support, trial), (coefficients, fitted), (residuals, new), (lengths, length)
        for table, update in updates:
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
        coefficients = fitted.where(unfinished, pad(coefficients, (0, 1)))
        residuals = remainder.where(unfinished, residuals)
    return SparseCode(taken[..., 1:], coefficients)


def _own_rows(points: Tensor) -> Tensor:
    return torch.arange(points.shape[1], device=points.device).expand(len(points), -1)[..., None]


def _most_correlated(points: Tensor, signals: Tensor, barred: Tensor, count: int) -> Tensor:
    return _largest((signals @ points.mT).abs_(), barred, count)


def _largest(scores: Tensor, barred: Tensor, count: int) -> Tensor:
    return scores.scatter_(-1, barred, -1).topk(count).indices


def _nearest_lines(points: Tensor, count: int) -> Tensor:
    """Each point's most correlated others. A CPU takes a problem at a time, without its padding."""
    own = _own_rows(points)
    if not points.is_cpu:
        return _most_correlated(points, points, own, count)
    found = own.repeat(1, 1, count)
    sizes = (own * points.any(-1, keepdim=True)).amax((1, 2)).clamp(min=count) + 1
    for problem, size in enumerate(sizes.tolist()):
        real = points[problem, :size]
        found[problem, :size] = _most_correlated(real, real, own[0, :size], count)
    return found
