"""A batch of sparse matrices, multiplied by `embedding_bag`: quick, and on every device."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

_PIECE = 128


@dataclass(frozen=True)
class SparseMatrix:
    """B blocks of N x N on one diagonal. Entries are sorted by row; repeated ones add up.

    A GPU walks each row serially, so padding must not gather in one.
    """

    rows: Tensor
    columns: Tensor
    values: Tensor
    starts: Tensor

    @classmethod
    def from_entries(
        cls, rows: Tensor, columns: Tensor, values: Tensor, size: int, *, ordered: bool = False
    ) -> "SparseMatrix":
        """`size` is B * N. Pass `ordered` if `rows` is sorted already."""
        if not ordered:
            order = rows.int().argsort(stable=True)  # half the digits to sort by
            rows, columns, values = (x.index_select(0, order) for x in (rows, columns, values))
        counts = rows.new_zeros(size).scatter_add_(0, rows, torch.ones_like(rows))
        return cls(rows, columns.int(), values, (counts.cumsum(0) - counts).int())

    def __matmul__(self, block: Tensor) -> Tensor:
        """`(B * N, m)` to `(B * N, m)`. The raw operator spares 20 microseconds of checks."""
        bags = torch.embedding_bag(block, self.columns, self.starts, False, 0, False, self.values)
        return bags[0]

    def row_sums(self) -> Tensor:
        """Each in the order of its entries, on any device."""
        if self.values.is_cpu:
            return self.values.new_zeros(len(self.starts)).scatter_add(0, self.rows, self.values)
        return (self @ self.values.new_ones(len(self.starts), 1))[:, 0]

    def scaled(self, left: Tensor, right: Tensor) -> "SparseMatrix":
        """diag(left) A diag(right)."""
        factors = left.index_select(0, self.rows) * right.index_select(0, self.columns)
        return replace(self, values=self.values * factors)

    def _rows_between(self, start: int, stop: int) -> "SparseMatrix":
        first = int(self.starts[start])
        span = slice(first, int(self.starts[stop]) if stop < len(self.starts) else None)
        rows, starts = self.rows[span] - start, self.starts[start:stop] - first
        return SparseMatrix(rows, self.columns[span], self.values[span], starts)


def product_plus(
    outer: SparseMatrix, inner: SparseMatrix, added: SparseMatrix
) -> tuple[SparseMatrix, SparseMatrix]:
    """`outer inner + added` as the product of two matrices, where `added` may have long rows.

    The right one makes the inner product, and sums those rows in short pieces. The left one makes
    the outer product, and adds the pieces to it.
    """
    size, device = len(added.starts), added.starts.device
    n_pieces = size + len(added.rows) // _PIECE
    starts = added.starts.long()
    first_pieces = torch.arange(size, device=device) + starts // _PIECE
    along = torch.arange(len(added.rows), device=device) - starts.index_select(0, added.rows)
    pieces = first_pieces.index_select(0, added.rows) + along // _PIECE
    first = SparseMatrix.from_entries(
        torch.cat([inner.rows, size + pieces]),
        torch.cat([inner.columns, added.columns]),
        torch.cat([inner.values, added.values]),
        size + n_pieces,
        ordered=True,
    )
    every_piece = torch.arange(n_pieces, device=device)
    second = SparseMatrix.from_entries(
        torch.cat([outer.rows, torch.searchsorted(first_pieces, every_piece, right=True) - 1]),
        torch.cat([outer.columns, (size + every_piece).int()]),
        torch.cat([outer.values, outer.values.new_ones(n_pieces)]),
        size,
    )
    return second, first


def diagonal_block(
    factors: tuple[SparseMatrix, SparseMatrix], start: int, size: int
) -> tuple[SparseMatrix, SparseMatrix]:
    """One problem's part of what `product_plus` made: its `size` rows and columns from `start`."""
    second, first = factors[0]._rows_between(start, start + size), factors[1]
    is_piece = second.columns >= len(factors[0].starts)
    low, high = map(int, second.columns[is_piece].aminmax())
    inner, pieces = first._rows_between(start, start + size), first._rows_between(low, high + 1)
    first = SparseMatrix(
        torch.cat([inner.rows, pieces.rows + size]),
        torch.cat([inner.columns, pieces.columns]) - start,
        torch.cat([inner.values, pieces.values]),
        torch.cat([inner.starts, pieces.starts + len(inner.rows)]),
    )
    columns = torch.where(is_piece, second.columns - (low - size), second.columns - start)
    return replace(second, columns=columns), first
