"""Sizes, shapes and mean intensities of segments, under the names of scikit-image's regionprops.

All are sums over pixels, so a label map may come window by window.
"""

from collections.abc import Callable, Collection, Iterator
from itertools import product

import numpy as np

from ...intensity.ranges import Box
from ...io.raster import Raster
from ...kernels.jit import kernel
from .shapes import HALO, add_border_steps, convex_sizes, row_spans

Columns = dict[str, np.ndarray]
"""A value for each segment, by the name of the measurement."""

# The columns of a segment's moments. They are taken about its first pixel, so that a small segment
# far from the origin loses no precision.
_AREA, _FIRST_ROW, _FIRST_COLUMN, _Y, _X, _YY, _YX, _XX = range(8)

_WINDOW = 1024  # pixels along a side
_VALUES_AT_ONCE = 1 << 19  # that are converted to float64


class RegionSums:
    """The sums of an image of `size`, with that many bands. Negative labels are no segments.

    Args:
        properties: those of `FURTHER_PROPERTIES` that are wanted too, among any others.
    """

    def __init__(self, size: tuple[int, int], bands: int, properties: Collection[str] = ()) -> None:
        self._size, self._properties = size, properties
        self._moments, self._steps = np.zeros((0, _XX + 1)), np.zeros((0, 3))
        self._boxes = np.zeros((0, 4), np.int64)
        self._sums, self._counts, self._squares = np.zeros((3, 0, bands))
        self._spans = [np.zeros((0, 4), np.int32)]

    def add(self, box: Box, padded: np.ndarray, raster: Raster | None = None) -> None:
        """Take a window's labels, as `with_halo` gives them, and its values."""
        labels, (top, left) = padded[HALO:-HALO, HALO:-HALO].copy(), (x.start for x in box)
        if (more := int(labels.max()) + 1 - len(self._moments)) > 0:
            for name in ("_moments", "_steps", "_boxes", "_sums", "_counts", "_squares"):
                setattr(self, name, np.pad(getattr(self, name), [(0, more), (0, 0)]))
        _add_moments(top, left, labels, self._moments, self._boxes)
        if "perimeter" in self._properties:
            add_border_steps(padded, self._steps)
        if {"solidity", "feret_diameter_max"} & {*self._properties}:
            self._spans.append(row_spans(top, left, labels))
        if raster is not None:
            self._add_values(labels, raster)

    def _add_values(self, labels: np.ndarray, raster: Raster) -> None:
        """A nodata of black or white is a value in a single band."""
        step = max(_VALUES_AT_ONCE // raster.pixels[0].size, 1)
        for rows in (slice(start, start + step) for start in range(0, len(labels), step)):
            values = np.array(raster.pixels[rows], float, order="C")
            if raster.missing is not None and not raster.nodata_is_a_colour:
                values[np.broadcast_to(raster.missing[rows], values.shape)] = np.nan
            tables = self._sums, self._counts, self._squares
            _add_intensities(labels[rows], values, "intensity_std" in self._properties, *tables)

    @property
    def labels(self) -> np.ndarray:
        """The labels that occur, rising. Every other result has a row for each."""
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

    def intensities(self) -> Columns:
        """Return `(N, bands)` means, and deviations if wanted. NaN where a band has no value."""
        with np.errstate(invalid="ignore"):
            sums, counts = self._sums[self.labels], self._counts[self.labels]
            found = {"intensity_mean": sums / counts}
            if "intensity_std" in self._properties:
                found["intensity_std"] = np.sqrt(self._squares[self.labels] / counts)
        return found

    def geometry(self) -> Columns:
        """Measure in pixels. A box ends one past its last row and column."""
        boxes = self._boxes[self.labels]
        return {
            "label": self.labels,
            **self.sizes(self.areas, np.eye(2)),
            **{f"centroid-{axis}": each for axis, each in enumerate(self.centroids.T)},
            **{f"bbox-{place}": each for place, each in enumerate(boxes.T)},
            "touches_border": (boxes == (0, 0, *self._size)).any(1),
        }

    def sizes(self, areas: np.ndarray, steps: np.ndarray) -> Columns:
        """Measure what depends on the scale. The axes are those of the ellipse of equal moments.

        Args:
            areas: `(N,)` in that scale.
            steps: `([N, ]D, 2)`: the vectors from a pixel to the next row and to the next column.
        """
        moments = np.linalg.eigvalsh(steps @ self.covariances @ steps.mT)[:, -2:].clip(0)
        minor, major = 4 * np.sqrt(moments).T
        metrics = np.broadcast_to(steps.mT @ steps, (len(areas), 2, 2))
        further = {"eccentricity": np.sqrt(1 - (minor / np.where(major > 0, major, 1)) ** 2)}
        further["eccentricity"] *= major > 0
        lengths = np.sqrt(np.einsum("nii->ni", metrics))
        lengths = np.column_stack([lengths, np.hypot(*lengths.T)])
        further["perimeter"] = (self._steps[self.labels] * lengths).sum(1)
        if {"solidity", "feret_diameter_max"} & {*self._properties}:
            spans = np.concatenate(self._spans)
            spans = spans[np.lexsort((spans[:, 1], spans[:, 0]))]
            starts = np.append(np.searchsorted(spans[:, 0], self.labels), len(spans))
            hulls, diameters = convex_sizes(spans, starts, metrics.copy()).T
            further |= {"solidity": self.areas / hulls, "feret_diameter_max": diameters}
        return {
            "area": areas,
            "equivalent_diameter_area": np.sqrt(4 * areas / np.pi),
            "axis_major_length": major,
            "axis_minor_length": minor,
            **{name: each for name, each in further.items() if name in self._properties},
        }


def windows_of(size: tuple[int, int]) -> Iterator[Box]:
    rows, columns = (
        [slice(start, min(start + _WINDOW, side)) for start in range(0, side, _WINDOW)]
        for side in size
    )
    return product(rows, columns)


def with_halo(read: Callable[[Box], np.ndarray], box: Box, size: tuple[int, int]) -> np.ndarray:
    """Read a window of labels with the pixels around it, which are -1 beyond the image."""
    pairs = zip(box, size, strict=True)
    rows, columns = (slice(max(x.start - HALO, 0), min(x.stop + HALO, side)) for x, side in pairs)
    widths = [
        (HALO - (inner.start - outer.start), HALO - (outer.stop - inner.stop))
        for inner, outer in zip(box, (rows, columns), strict=True)
    ]
    labels = np.ascontiguousarray(read((rows, columns)), np.int32)
    return np.pad(labels, widths, constant_values=-1)


@kernel
def _add_moments(
    top: int, left: int, labels: np.ndarray, moments: np.ndarray, boxes: np.ndarray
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


@kernel
def _add_intensities(
    labels: np.ndarray,
    values: np.ndarray,
    with_squares: bool,
    sums: np.ndarray,
    counts: np.ndarray,
    squares: np.ndarray,
) -> None:
    """`squares` are the squared deviations from the mean, by Welford's update."""
    for i in range(labels.shape[0]):
        for j in range(labels.shape[1]):
            label = labels[i, j]
            if label < 0:
                continue
            for band in range(values.shape[2]):
                value, count = values[i, j, band], counts[label, band]
                if np.isfinite(value):
                    if with_squares and count:
                        step = value - sums[label, band] / count
                        squares[label, band] += step * step * count / (count + 1)
                    sums[label, band] += value
                    counts[label, band] += 1
