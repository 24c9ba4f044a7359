"""The linear systems of `dual_newton`: (diag(ridge) + A_S' A_S) x = b, with a support S a row."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

System = Callable[[Tensor, Tensor], Tensor]
"""`(B, n, N)` supports as 0 or 1, and `(B, n, R)` right-hand sides, to solutions."""

MAX_NARROW_RANK = 20
_QUICK_RANK, _MANY_SYSTEMS = 7, 300
_CHUNK = 1 << 20  # entries of gathered atoms, on a CPU


def newton_system(atoms: Tensor, ridge: Tensor) -> System:
    """A zero ridge is raised a little, which slows Newton's method but leaves its fixed point."""
    if atoms.shape[-1] > MAX_NARROW_RANK:
        return partial(_wide, atoms, ridge.clamp(min=0.01 * ridge.max()))
    floor = ridge.clamp(min=10 * torch.finfo(ridge.dtype).eps).diag().flatten()
    return partial(_narrow, (atoms[..., :, None] * atoms[..., None, :]).flatten(-2), floor)


def _narrow(products: Tensor, floor: Tensor, support: Tensor, rhs: Tensor) -> Tensor:
    """One product with the atoms' outer products makes every row's matrix."""
    if rhs.is_cpu and rhs.shape[-1] > _QUICK_RANK and not rhs.requires_grad:
        return _open_rows_only(products, floor, support, rhs)
    matrices = torch.baddbmm(floor, support, products)
    return _solve(matrices.flatten(0, 1), rhs.flatten(0, 1)).view(rhs.shape)


def _open_rows_only(products: Tensor, floor: Tensor, support: Tensor, rhs: Tensor) -> Tensor:
    """Solve only the rows that are not done.

    In many dimensions supports are small, and it pays a CPU to skip the rows that are done.
    """
    flat = rhs.flatten(0, 1)
    rows = flat.abs().sum(1).nonzero()[:, 0]
    chosen = support.flatten(0, 1).index_select(0, rows)
    places = torch.from_numpy(np.flatnonzero(chosen.numpy() > 0))  # quicker than torch's
    size = products.shape[1]
    starts = torch.searchsorted(places, torch.arange(len(rows)) * size)
    atoms = (rows // rhs.shape[1] * size).index_select(0, places // size) + places % size
    matrices = torch.embedding_bag(products.flatten(0, 1), atoms, starts)[0].add_(floor)
    solved = _solve(matrices, flat.index_select(0, rows))
    return flat.new_zeros(flat.shape).index_copy_(0, rows, solved).view(rhs.shape)


def _solve(matrices: Tensor, rhs: Tensor) -> Tensor:
    """Definite `(n, R * R)` systems. A CPU's LAPACK would take one after another."""
    rank = rhs.shape[1]
    if not rhs.is_cpu or len(rhs) < _MANY_SYSTEMS or rhs.requires_grad:
        squares = matrices.view(-1, rank, rank).mT  # symmetric, and now laid out as LAPACK's
        if rhs.is_cpu and rank > _QUICK_RANK and not rhs.requires_grad:
            lower, failures = torch.linalg.cholesky_ex(squares)
            if not failures.any():
                return torch.cholesky_solve(rhs[..., None], lower)[..., 0]
        return torch.linalg.solve_ex(squares, rhs[..., None]).result[..., 0]
    # Gauss's elimination, with each step made in all of them at once.
    table = torch.cat([matrices.T.contiguous().view(rank, rank, -1), rhs.T[:, None]], 1)
    least = table.diagonal().T * torch.finfo(rhs.dtype).eps  # rounding may leave no pivot
    for k in range(rank):
        row = table[k, k + 1 :].div_(table[k, k].maximum(least[k]))
        table[k + 1 :, k + 1 :].addcmul_(table[k + 1 :, k, None], row, value=-1)
    solutions = table[:, -1]
    for k in range(rank - 1, 0, -1):
        solutions[:k].addcmul_(table[:k, k], solutions[k], value=-1)
    return solutions.T.contiguous()


def _wide(atoms: Tensor, ridge: Tensor, support: Tensor, rhs: Tensor) -> Tensor:
    """Rows go in chunks of like support size. Those with nothing to solve are skipped."""
    _, size, rank = atoms.shape
    scale = ridge.rsqrt()
    table, support, flat = (each.flatten(0, 1) for each in (atoms * scale, support, rhs * scale))
    ordered, order = (support.sum(-1) * (flat != 0).any(-1)).long().sort(descending=True)
    counts, done, solutions = ordered.tolist(), 0, flat.clone()
    while done < len(counts) and counts[done]:
        width = counts[done]
        room = _CHUNK * (1 if atoms.device.type == "cpu" else 64) // (width * rank)
        rows = order[done : done + max(room, 1)]
        present, members = support[rows].topk(width)
        chosen = table[members + (rows // rhs.shape[1] * size)[:, None]] * present[..., None]
        solutions[rows] = _ridged_solve(chosen, flat[rows, :, None])[..., 0]
        done += len(rows)
    return solutions.view_as(rhs) * scale


def _ridged_solve(atoms: Tensor, rhs: Tensor) -> Tensor:
    """(I + A'A)^-1 b; by Woodbury's identity where A has fewer rows than columns."""
    few = atoms.shape[1] < atoms.shape[2]
    gram = atoms @ atoms.mT if few else atoms.mT @ atoms
    gram.diagonal(dim1=1, dim2=2).add_(1)
    solved = torch.linalg.solve_ex(gram, atoms @ rhs if few else rhs).result
    return rhs - atoms.mT @ solved if few else solved
