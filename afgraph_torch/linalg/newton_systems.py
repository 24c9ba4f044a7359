"""The linear systems of `dual_newton`: (diag(ridge) + A_S' A_S) x = b, with a support S a row."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

System = Callable[[Tensor, Tensor], Tensor]
"""`(B, n, N)` supports as 0 or 1, and `(B, n, R)` right-hand sides, to solutions."""

MAX_NARROW_RANK = 20
_QUICK_RANK = 7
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
    matrices = torch.baddbmm(floor, support, products).view(*rhs.shape, -1)
    return torch.linalg.solve_ex(matrices.mT, rhs[..., None]).result[..., 0]


def _open_rows_only(products: Tensor, floor: Tensor, support: Tensor, rhs: Tensor) -> Tensor:
    """A CPU solves system after system, so it pays to skip those with nothing to solve."""
    rank, solutions = rhs.shape[-1], torch.zeros_like(rhs)
    problems, rows = (rhs != 0).any(-1).nonzero(as_tuple=True)
    entries = support[problems, rows].nonzero()
    starts = torch.searchsorted(entries[:, 0].contiguous(), torch.arange(len(rows)))
    atoms = problems[entries[:, 0]] * products.shape[1] + entries[:, 1]
    matrices = torch.embedding_bag(products.flatten(0, 1), atoms, starts)[0].add_(floor)
    wanted = rhs[problems, rows, :, None]
    solved = torch.linalg.solve_ex(matrices.view(-1, rank, rank).mT, wanted).result
    solutions[problems, rows] = solved[..., 0]
    return solutions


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
