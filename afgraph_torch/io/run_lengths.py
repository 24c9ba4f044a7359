"""Masks in COCO's compressed run-length encoding."""

from typing import NamedTuple, TypedDict

import numpy as np

from ..kernels.jit import kernel


class RunLengths(TypedDict):
    """A mask as the `segmentation` of a COCO annotation."""

    size: list[int]
    counts: str


class ColumnRuns(NamedTuple):
    """A label map of `size` as runs down its columns: `(n, 2)` starts and stops, and values."""

    size: tuple[int, ...]
    bounds: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray) -> "ColumnRuns":
        flat = labels.ravel("F")
        starts = np.flatnonzero(np.diff(flat, prepend=-2))
        return cls(
            labels.shape, np.column_stack([starts, np.append(starts[1:], len(flat))]), flat[starts]
        )

    def encoded(self, rows: np.ndarray) -> RunLengths:
        """The `segmentation` of the mask that holds those runs. They must be in rising order."""
        ends = self.bounds[rows].ravel()
        touching = np.flatnonzero(ends[1:] == ends[:-1])
        ends = np.delete(ends, np.append(touching, touching + 1))
        counts = np.trim_zeros(np.diff(ends, prepend=0, append=self.bounds[-1, 1]), "b")
        return {"size": list(self.size), "counts": _packed(counts).tobytes().decode()}


@kernel
def _packed(counts: np.ndarray) -> np.ndarray:
    """COCO's text: each count less the one before last, in signed groups of five bits."""
    text, length = np.empty(13 * len(counts), np.uint8), 0
    for place in range(len(counts)):
        rest, more = counts[place] - (counts[place - 2] if place > 2 else 0), True
        while more:
            bits, rest = rest & 31, rest >> 5
            more = rest != -(bits >> 4)
            text[length] = 48 + bits + 32 * more
            length += 1
    return text[:length]
