"""A batch of sparse matrices, multiplied by `embedding_bag`: quick, and on every device."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class SparseMatrix:
    """B blocks of N x N on one diagonal. Entries are sorted by row; repeated ones add up."""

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
            rows, order = rows.sort(stable=True)
            columns, values = columns.index_select(0, order), values.index_select(0, order)
        counts = rows.new_zeros(size).scatter_add_(0, rows, torch.ones_like(rows))
        return cls(rows, columns.int(), values, (counts.cumsum(0) - counts).int())

    def __matmul__(self, block: Tensor) -> Tensor:
        """`(B * N, m)` to `(B * N, m)`. The raw operator spares 20 microseconds of checks."""
        return torch.embedding_bag(block, self.columns, self.starts, False, 0, False, self.values)[
            0
        ]

    def row_sums(self) -> Tensor:
        return self.values.new_zeros(len(self.starts)).scatter_add(0, self.rows, self.values)

    def scaled(self, left: Tensor, right: Tensor) -> "SparseMatrix":
        """diag(left) A diag(right)."""
        factors = left.index_select(0, self.rows) * right.index_select(0, self.columns)
        return replace(self, values=self.values * factors)
