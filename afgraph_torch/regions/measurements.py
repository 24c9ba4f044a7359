"""Sizes, shapes and mean intensities of segments, under the names of scikit-image's regionprops.

All are sums over pixels, so a label map may come window by window.
"""

import numpy as np

from ..kernels.jit import kernel

Columns = dict[str, np.ndarray]
"""A value for each segment, by the name of the measurement."""

# The columns of a segment's moments. They are taken about its first pixel, so that a small segment
# far from the origin loses no precision.
_AREA, _FIRST_ROW, _FIRST_COLUMN, _Y, _X, _YY, _YX, _XX = range(8)


class RegionSums:
    """The sums of an image of `size`, with that many bands. Negative labels are no segments."""

    def __init__(self, size: tuple[int, int], bands: int) -> None:
        self._size = size
        self._moments = np.zeros((0, _XX + 1))
        self._boxes = np.zeros((0, 4), np.int64)
        self._sums, self._counts = np.zeros((2, 0, bands))

    def add(self, top: int, left: int, labels: np.ndarray, values: np.ndarray) -> None:
        """Take a window's `(h, w)` labels and `(h, w, bands)` values. NaN is no value."""
        tables: list[np.ndarray] = [self._moments, self._boxes, self._sums, self._counts]
        if (more := int(labels.max()) + 1 - len(self._moments)) > 0:
            tables = [np.pad(each, [(0, more), (0, 0)]) for each in tables]
            self._moments, self._boxes, self._sums, self._counts = tables
        labels, values = np.array(labels, np.int32, order="C"), np.array(values, float, order="C")
        _accumulate(top, left, labels, values, *tables)

    @property
    def labels(self) -> np.ndarray:
        """Those that occur, rising. Every other result has a row for each."""
        return np.flatnonzero(self._moments[:, _AREA])

    @property
    def areas(self) -> np.ndarray:
        return self._moments[self.labels, _AREA].astype(np.int64)

    @property
    def centroids(self) -> np.ndarray:
        """`(N, 2)` rows and columns, with the centre of the first pixel at 0."""
        own = self._moments[self.labels]
        return np.asarray(own[:, [_FIRST_ROW, _FIRST_COLUMN]] + own[:, [_Y, _X]] / own[:, [_AREA]])

    @property
    def covariances(self) -> np.ndarray:
        """`(N, 2, 2)` of the pixels' rows and columns."""
        own = self._moments[self.labels]
        own = own / own[:, [_AREA]]
        means, squares = own[:, [_Y, _X]], own[:, [_YY, _YX, _YX, _XX]].reshape(-1, 2, 2)
        return np.asarray(squares - means[:, :, None] * means[:, None])

    @property
    def means(self) -> np.ndarray:
        """`(N, bands)`; NaN where a segment has no value in a band."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._sums[self.labels] / self._counts[self.labels])

    def geometry(self) -> Columns:
        """In pixels. A box ends one past its last row and column."""
        boxes = self._boxes[self.labels]
        return {
            "label": self.labels,
            **sizes(self.areas, self.covariances),
            **{f"centroid-{axis}": each for axis, each in enumerate(self.centroids.T)},
            **{f"bbox-{place}": each for place, each in enumerate(boxes.T)},
            "touches_border": (boxes == (0, 0, *self._size)).any(1),
        }


def sizes(areas: np.ndarray, covariances: np.ndarray) -> Columns:
    """The axes are those of the ellipse with the same `(N, D, D)` second moments."""
    minor, major = 4 * np.sqrt(np.linalg.eigvalsh(covariances)[:, -2:].clip(0)).T
    return {
        "area": areas,
        "equivalent_diameter_area": np.sqrt(4 * areas / np.pi),
        "axis_major_length": major,
        "axis_minor_length": minor,
    }


@kernel
def _accumulate(
    top: int,
    left: int,
    labels: np.ndarray,
    values: np.ndarray,
    moments: np.ndarray,
    boxes: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    for i in range(labels.shape[0]):
        for j in range(labels.shape[1]):
            label, row, column = labels[i, j], top + i, left + j
            if label < 0:
                continue
            if moments[label, _AREA] == 0:
                moments[label, _FIRST_ROW], moments[label, _FIRST_COLUMN] = row, column
                boxes[label, 0], boxes[label, 1] = row, column
            y, x = row - moments[label, _FIRST_ROW], column - moments[label, _FIRST_COLUMN]
            moments[label, _AREA] += 1
            moments[label, _Y] += y
            moments[label, _X] += x
            moments[label, _YY] += y * y
            moments[label, _YX] += y * x
            moments[label, _XX] += x * x
            boxes[label, 0] = min(boxes[label, 0], row)
            boxes[label, 1] = min(boxes[label, 1], column)
            boxes[label, 2] = max(boxes[label, 2], row + 1)
            boxes[label, 3] = max(boxes[label, 3], column + 1)
            for band in range(values.shape[2]):
                if np.isfinite(values[i, j, band]):
                    sums[label, band] += values[i, j, band]
                    counts[label, band] += 1
