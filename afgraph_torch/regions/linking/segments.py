"""One frame's segments, and how they overlap another's. A frame is an image or a volume."""

from typing import NamedTuple

import numpy as np

from ...kernels.jit import kernel


class FrameSegments(NamedTuple):
    """The N segments of a frame, in the order of their values. An image is a volume of one slice.

    Attributes:
        pixels: `(Z, H, W)` int32: each pixel's segment, or -1.
        values: `(N,)` their labels as they were given.
        areas: `(N,)` in pixels or voxels.
        centres: `(N, 3)`.
        sizes: `(N, 3)` a thickness, and twice the diameter of a disc with the same spread.
    """

    pixels: np.ndarray
    values: np.ndarray
    areas: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, first_label: int) -> "FrameSegments":
        """Labels under `first_label` are no segments."""
        labels = labels.reshape(-1, *labels.shape[-2:])
        if (highest := int(labels.max())) > max(labels.size, 2**20):
            values = np.unique(labels[labels >= first_label])
            index = np.where(labels < first_label, -1, np.searchsorted(values, labels))
        else:
            shifted = np.maximum(labels.astype(np.intp), -1) + 1
            is_present = np.zeros(max(highest, 0) + 2, bool)
            is_present[shifted] = True
            is_present[: first_label + 1] = False
            values = np.flatnonzero(is_present) - 1
            index = np.where(is_present, is_present.cumsum() - 1, -1).astype(np.int32)[shifted]
        index = np.ascontiguousarray(index, np.int32)
        areas, sums, squares = np.split(_moments(index, len(values)), [1, 4], 1)
        centres = sums / areas
        variances = (squares / areas - centres**2).clip(0) + 1 / 12
        variances[:, 1:] = variances[:, 1:].mean(1, keepdims=True)
        return cls(index, values.astype(np.int64), areas[:, 0], centres, 4 * np.sqrt(variances))


class Overlaps(NamedTuple):
    """The pairs of an earlier and a later segment that share pixels, sorted by the earlier."""

    earlier: np.ndarray
    later: np.ndarray
    shared: np.ndarray
    ious: np.ndarray

    @classmethod
    def of(cls, earlier: FrameSegments, later: FrameSegments, shift: np.ndarray) -> "Overlaps":
        """Find the overlaps, with the earlier frame moved by `(3,)` `shift`, rounded."""
        keys, lengths = _shared_runs(earlier.pixels, later.pixels, np.rint(shift).astype(np.int64))
        keys, rows = np.unique(keys, return_inverse=True)
        one, other, shared = keys >> 32, keys & 0xFFFFFFFF, np.bincount(rows, lengths, len(keys))
        return cls(one, other, shared, shared / (earlier.areas[one] + later.areas[other] - shared))


@kernel
def _moments(index: np.ndarray, count: int) -> np.ndarray:
    """`(count, 7)`: the area, then the sums of z, y and x, then those of their squares."""
    moments = np.zeros((count, 7))
    for z in range(index.shape[0]):
        for y in range(index.shape[1]):
            row, x = index[z, y], 0
            while x < len(row):
                segment, start = row[x], x
                while x < len(row) and row[x] == segment:
                    x += 1
                if segment >= 0:
                    own, n, middle = moments[segment], x - start, (start + x - 1) / 2
                    own[0] += n
                    for axis, place in enumerate((float(z), float(y), middle)):
                        own[1 + axis] += n * place
                        own[4 + axis] += n * place * place
                    own[6] += n * (n * n - 1) / 12
    return moments


@kernel
def _shared_runs(
    earlier: np.ndarray, later: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The runs along the rows that lie in a segment of both frames: as one key, and a length."""
    (depth, height, width), (dz, dy, dx) = later.shape, shift
    keys, lengths = [0][:0], [0][:0]
    for z in range(max(dz, 0), depth + min(dz, 0)):
        for y in range(max(dy, 0), height + min(dy, 0)):
            before, after = earlier[z - dz, y - dy], later[z, y]
            x, stop = max(dx, 0), width + min(dx, 0)
            while x < stop:
                one, other, start = before[x - dx], after[x], x
                while x < stop and before[x - dx] == one and after[x] == other:
                    x += 1
                if one >= 0 and other >= 0:
                    keys.append((np.int64(one) << 32) | other)
                    lengths.append(x - start)
    return np.array(keys), np.array(lengths)
