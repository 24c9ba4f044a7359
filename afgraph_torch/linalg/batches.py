"""Conventions that all the solvers share.

A batch holds problems of different sizes, padded with zeros at the end. Sizes are kept on the
host, so that asking for one never waits for the device.
"""

import math
import warnings
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..engine.devices import CPU, capabilities
from ..engine.transfers import move_all, upload


class ConvergenceWarning(RuntimeWarning):
    """A solver reached its step limit; its last iterate was used."""


def warn_unless(converged: bool, solver: str) -> None:
    if not converged:
        message = f"{solver} stopped at its step limit; the result is approximate"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)


def size_mask(sizes: Sequence[int], width: int, device: torch.device) -> Tensor:
    """`(B, width)`, True for the entries that are not padding."""
    return upload(np.arange(width) < np.array(sizes)[:, None], device)


def uniform(shape: tuple[int, ...], seed: int, like: Tensor) -> Tensor:
    """Numbers in (0, 1), the same on every device. More rows leave the earlier ones unchanged."""
    count = math.prod(shape)
    numbers = _draw(count.bit_length(), seed)[:count].reshape(shape)
    return upload(numbers, like.device, like.dtype)


@lru_cache(maxsize=32)
def _draw(bits: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random(2**bits, np.float32) + np.float32(1e-8)


def symmetric_product(matrices: Tensor, columns: Tensor) -> Tensor:
    """Symmetric `(B, N, N)` times a few columns. A CPU is three times as quick this way round."""
    return columns.mT.bmm(matrices).mT


def to_float64(values: Tensor) -> Tensor:
    """Convert to float64; on the host, if the device has no such type. `from_float64` undoes it."""
    return (values if capabilities(values.device).float64 else values.to(CPU)).double()


def from_float64(values: Tensor, like: Tensor) -> Tensor:
    """Convert to the dtype of `like`, and then move to its device."""
    return values.to(like.dtype).to(like.device)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`; by way of the host if the device cannot, or only one by one."""
    home, several = matrices.device, matrices.shape[:-2].numel() > 1
    if capabilities(home).eigh and not (
        several and capabilities(home).loops_over(matrices.shape[-1])
    ):
        return tuple(torch.linalg.eigh(matrices))
    values, vectors = move_all(torch.linalg.eigh(matrices.to(CPU)), home)
    return values, vectors


def real_rows(sizes: Sequence[int], width: int, device: torch.device) -> Tensor:
    """The places that are not padding, among B problems of `width` end to end."""
    return upload(np.flatnonzero(np.arange(width) < np.array(sizes)[:, None]), device)


def padded(rows: Tensor, sizes: Sequence[int], fill: int = 0) -> Tensor:
    """The rows of B problems end to end, to `(B, max(sizes), ...)`."""
    count, width = len(sizes), max(sizes)
    if len(rows) < count * width:
        table = rows.new_full((count * width, *rows.shape[1:]), fill)
        rows = table.index_copy_(0, real_rows(sizes, width, rows.device), rows)
    return rows.unflatten(0, (count, width))


def repeated(
    values: ArrayLike, sizes: Sequence[int], device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """Each problem's host value, once for each of its rows."""
    each = upload(values, device, dtype)
    if len(sizes) == 1:
        return each.expand(sizes[0], *each.shape[1:])
    if each.is_cpu:  # NumPy is many times as quick
        return torch.from_numpy(each.numpy().repeat(sizes, 0))
    if len(set(sizes)) == 1:
        return each.repeat_interleave(sizes[0], 0)
    return each.repeat_interleave(upload(sizes, device), 0, output_size=sum(sizes))


def flat_rows(rows: Tensor, size: int) -> Tensor:
    """`(B, ...)` rows of B tables of `size` rows, as rows of those tables end to end."""
    first = torch.arange(0, len(rows) * size, size, device=rows.device)
    return (rows.flatten(1) + first[:, None]).flatten()


def take_rows(table: Tensor, rows: Tensor) -> Tensor:
    """`table[b, rows[b, ...]]` for `(B, N, D)` `table`."""
    flat = table.flatten(0, 1).index_select(0, flat_rows(rows, table.shape[1]))
    return flat.view(*rows.shape, table.shape[2])


def put_rows(table: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """`table[b, rows[b]] = values[b]`, in place."""
    return table.scatter_(1, rows[..., None].expand_as(values), values)


def open_rows(unfinished: Tensor) -> Tensor:
    """`(B, m)` rows that include every True of `(B, N)`, with m as small as can be. One wait."""
    return first_rows(unfinished, int(unfinished.sum(1).max()))


def first_rows(chosen: Tensor, count: int) -> Tensor:
    """`(B, count)`: the rows that are True in `(B, N)`, in their order, and then the others."""
    return chosen.view(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :count]


def squared_distances(points: Tensor) -> Tensor:
    """`(B, N, D)` to `(B, N, N)`, exactly zero on the diagonal."""
    gram = points @ points.mT
    squares = gram.diagonal(dim1=1, dim2=2)
    return (squares[:, :, None] + squares[:, None]).sub_(gram, alpha=2).relu_()


def safe_norm(vectors: Tensor, floor: float = 1e-6) -> Tensor:
    """The length along the last axis, rounded off near zero so that its slope stays finite."""
    long_rows = vectors.shape[-1] > 32 and vectors.stride(-1) == 1
    if long_rows and not vectors.requires_grad:  # spares a table of squares
        return (torch.linalg.vector_norm(vectors, dim=-1).square() + floor**2).sqrt()
    return (vectors.square().sum(-1) + floor**2).sqrt()


def unit_rows(vectors: Tensor) -> Tensor:
    """Rows scaled to length 1; zero rows stay zero."""
    return vectors / safe_norm(vectors, 1e-12)[..., None]
