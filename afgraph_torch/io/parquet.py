"""A Parquet file's column of encoded images, as Hugging Face writes it or as plain bytes.

A row holds one image or a list of them.
"""

import re
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from .members import MAX_MEMBER_BYTES, Member

_IMAGE_COLUMNS = ("image", "images", "img", "pixel_values")
_FORMAT_COLUMNS = ("jpg", "jpeg", "png")  # as in a WebDataset, where the PNG may be a mask
_MASK_COLUMN = re.compile(r"mask|label|annot|seg|target|truth|depth|(^|[^a-z])gt", re.IGNORECASE)
_BATCH_ROWS, _KEPT_ROWS = 8, 64  # since threads ask a little out of order
_MAX_PACKED = 20  # encoded images hardly compress


class Parquet:
    """A row is a member called `7`; or, in a column of lists, its images are `7/0` and so on.

    Attributes:
        note: which column is read, unless its name shows that it holds the images.
    """

    def __init__(self, path: str) -> None:
        try:
            from pyarrow import parquet
        except ImportError:
            raise ValueError(
                'Parquet needs an extra: pip install ".[parquet]" in a clone, '
                "or pip install pyarrow"
            ) from None
        self._path, self._file = path, parquet.ParquetFile(path, buffer_size=1 << 20)
        facts, schema = self._file.metadata, self._file.schema
        self._groups = [facts.row_group(number) for number in range(facts.num_row_groups)]
        self._starts = list(accumulate((group.num_rows for group in self._groups), initial=0))
        self._leaves = [schema.column(number) for number in range(len(schema))]
        self._leaf, self.note = _find_column(self._leaves)
        self._rest: Iterator[Any] = iter(())
        self._next, self._group = 0, -1
        self._kept: deque[Any] = deque(maxlen=_KEPT_ROWS)  # the rows just before `_next`

    def members(self) -> Iterator[Member]:
        """An image's size is not known beforehand, so each has the mean of its row group."""
        for number, (group, start) in enumerate(zip(self._groups, self._starts, strict=False)):
            column = group.column(self._leaf)
            size = column.total_uncompressed_size // max(column.num_values, 1)
            if not self._leaves[self._leaf].max_repetition_level:
                rows = range(start, start + group.num_rows)
                yield from (Member(self._path, str(row), row, size) for row in rows)
                continue
            for row, count in enumerate(self._list_lengths(number), start):
                yield from (Member(self._path, f"{row}/{n}", row, size) for n in range(count))

    def _list_lengths(self, group: int) -> Iterator[int]:
        """Count each row's images by Hugging Face's paths, which are quicker than the bytes."""
        paths = [leaf.path for leaf in self._leaves]
        lighter = re.sub(r"\.bytes$", ".path", paths[self._leaf])
        for batch in self._batches(group, paths.index(lighter) if lighter in paths else self._leaf):
            yield from (
                0 if row is None else len(_flat(row)) for row in batch.column(0).to_pylist()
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
        value = _flat(self._kept[row - self._next])[int(member.name.partition("/")[2] or 0)]
        if not value:
            raise ValueError("the row holds no image's bytes; a path in it is not followed")
        return bytes(value)

    def _begin(self, group: int) -> None:
        self._rest = self._batches(group, self._leaf)
        if self._next != self._starts[group]:
            self._kept.clear()
        self._next, self._group = self._starts[group], group

    def _batches(self, group: int, leaf: int) -> Any:
        column = self._groups[group].column(leaf)
        size = column.total_uncompressed_size
        if size > max(MAX_MEMBER_BYTES, _MAX_PACKED * column.total_compressed_size):
            raise ValueError(f"its row group unpacks to {size:,} bytes, over the limit")
        columns = [column.path_in_schema]
        return self._file.iter_batches(_BATCH_ROWS, [group], columns, use_threads=False)


def _flat(value: Any) -> list[Any]:
    """The values of one leaf of the schema in a row, whatever lists and structs hold them."""
    if not isinstance(value, dict | list):
        return [value]
    parts = value.values() if isinstance(value, dict) else value
    return [each for part in parts for each in _flat(part)]


def _find_column(leaves: list[Any]) -> tuple[int, str | None]:
    """Find the image column among the schema's leaves, with a note if that is a guess."""
    names = [re.sub(r"\.list\.\w+|\.bytes\b", "", leaf.path) for leaf in leaves]
    binary = {
        name: number
        for number, (name, leaf) in enumerate(zip(names, leaves, strict=True))
        if leaf.physical_type == "BYTE_ARRAY" and leaf.logical_type.type == "NONE"
    }
    if not binary:
        raise ValueError("it has no column of encoded images")
    by_lower_case = {name.lower(): name for name in binary}
    usual = [by_lower_case[x] for x in (*_IMAGE_COLUMNS, *_FORMAT_COLUMNS) if x in by_lower_case]
    choices = usual[:1] or [name for name in binary if not _MASK_COLUMN.search(name)]
    without_bytes = [name for name in names if name.lower().partition(".")[0] in _IMAGE_COLUMNS]
    if not choices and without_bytes:
        raise ValueError(
            f"its column {without_bytes[0]} holds no encoded images, and {', '.join(binary)} seems "
            "to hold masks; store the images' bytes in the file"
        )
    name, *rivals = choices or binary
    if rivals:
        raise ValueError(f"any of {', '.join(binary)} may be its images; name that column image")
    is_clear = name.lower() in _IMAGE_COLUMNS or (bool(usual) and len(binary) == 1)
    return binary[name], None if is_clear else f"the images are read from the column {name!r}"
