"""A Parquet file's column of encoded pictures, as Hugging Face writes it or as plain bytes."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from .archives import MAX_MEMBER_BYTES, Member

_USUAL_NAMES = ("image", "images", "img", "pixel_values", "jpg", "jpeg", "png")
_BATCH_ROWS, _KEPT_ROWS = 8, 64  # since threads ask a little out of order
_MOST_PACKED = 20  # encoded pictures hardly compress


class Parquet:
    def __init__(self, path: str) -> None:
        try:
            from pyarrow import parquet
        except ImportError:
            raise ValueError(
                'Parquet needs an extra: pip install ".[parquet]" in a clone, '
                "or pip install pyarrow"
            ) from None
        self._path, self._file = path, parquet.ParquetFile(path, buffer_size=1 << 20)
        facts = self._file.metadata
        self._groups = [facts.row_group(number) for number in range(facts.num_row_groups)]
        self._starts = list(accumulate((group.num_rows for group in self._groups), initial=0))
        self._leaf = self._find_column()
        self._rest: Iterator[Any] = iter(())
        self._next, self._group = 0, -1
        self._kept: deque[Any] = deque(maxlen=_KEPT_ROWS)  # the rows just before `_next`

    def _find_column(self) -> int:
        """Its place among the leaves of the schema."""
        schema = self._file.schema
        leaves = {
            leaf.path.removesuffix(".bytes"): number
            for number, leaf in enumerate(map(schema.column, range(len(schema))))
            if leaf.physical_type == "BYTE_ARRAY"
            and leaf.logical_type.type == "NONE"
            and not leaf.max_repetition_level
        }
        named = [name for name in _USUAL_NAMES if name in leaves]
        if named or len(leaves) == 1:
            return leaves[named[0] if named else next(iter(leaves))]
        if not leaves:
            raise ValueError("it has no column of encoded pictures")
        raise ValueError(f"any of {', '.join(leaves)} may be its pictures; name that column image")

    def members(self) -> Iterator[Member]:
        """A row's size is not known beforehand, so each has the mean of its group."""
        for group, start in zip(self._groups, self._starts, strict=False):
            size = group.column(self._leaf).total_uncompressed_size // max(group.num_rows, 1)
            yield from (
                Member(self._path, str(row), row, size)
                for row in range(start, start + group.num_rows)
            )

    def read(self, member: Member) -> bytes:
        row, group = member.place, bisect_right(self._starts, member.place) - 1
        if not self._next - len(self._kept) <= row < self._next:
            if group != self._group or row < self._next:
                self._begin(group)
            while self._next <= row:
                rows = next(self._rest).column(0).to_pylist()
                self._kept.extend(rows)
                self._next += len(rows)
        value = self._kept[row - self._next]
        while isinstance(value, dict):
            (value,) = value.values()
        if not value:
            raise ValueError("the row holds no picture's bytes; a path in it is not followed")
        return bytes(value)

    def _begin(self, group: int) -> None:
        column = self._groups[group].column(self._leaf)
        if column.total_uncompressed_size > max(
            MAX_MEMBER_BYTES, _MOST_PACKED * column.total_compressed_size
        ):
            raise ValueError(
                f"its row group unpacks to {column.total_uncompressed_size:,} bytes, over the limit"
            )
        self._rest = self._file.iter_batches(
            _BATCH_ROWS, [group], [column.path_in_schema], use_threads=False
        )
        if self._next != self._starts[group]:
            self._kept.clear()
        self._next, self._group = self._starts[group], group
