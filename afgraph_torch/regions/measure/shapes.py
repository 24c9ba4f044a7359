"""Perimeters and convex hulls of segments, by the definitions of scikit-image's `regionprops`."""

import numpy as np

from ...kernels.jit import kernel

HALO = 2  # pixels around a window that its perimeters depend on


@kernel
def add_border_steps(padded: np.ndarray, steps: np.ndarray) -> None:
    """Count the steps along each segment's border pixels (Benkrid, Crookes and Benkrid 2000).

    Args:
        padded: a window of labels with `HALO` pixels around it, which are -1 beyond the image.
        steps: `(labels, 3)`, to add to: vertical, horizontal and diagonal steps.
    """
    height, width = padded.shape
    border = np.full((height, width), -1, np.int32)
    for y in range(1, height - 1):
        for x in range(1, width - 1):
            own = padded[y, x]
            is_inner = padded[y - 1, x] == own and padded[y + 1, x] == own
            if not (is_inner and padded[y, x - 1] == own and padded[y, x + 1] == own):
                border[y, x] = own
    for y in range(HALO, height - HALO):
        for x in range(HALO, width - HALO):
            own = border[y, x]
            if own < 0:
                continue
            vertical = int(border[y - 1, x] == own) + int(border[y + 1, x] == own)
            horizontal = int(border[y, x - 1] == own) + int(border[y, x + 1] == own)
            straight, diagonal = vertical + horizontal, 0
            for dy, dx in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
                diagonal += int(border[y + dy, x + dx] == own)
            if 2 <= straight <= 3 and diagonal <= 2:
                share = 1.0
            elif straight == 1 and 1 <= diagonal <= 2:
                share = 0.5
            elif (straight, diagonal) == (0, 2) or (straight, diagonal) == (1, 3):
                share = 0.0
            else:
                continue
            steps[own, 0] += share * vertical / max(straight, 1)
            steps[own, 1] += share * horizontal / max(straight, 1)
            steps[own, 2] += 1 - share


@kernel
def row_spans(top: int, left: int, labels: np.ndarray) -> np.ndarray:
    """List `(n, 4)`: a label, a row of a window, and the label's first and last column there."""
    latest, count = np.full(labels.max() + 1, -1), 0
    spans = np.empty((labels.size, 4), np.int32)
    for y in range(labels.shape[0]):
        first_of_row = count
        for x in range(labels.shape[1]):
            label = labels[y, x]
            if label < 0:
                continue
            if latest[label] < first_of_row:
                latest[label], count = count, count + 1
                spans[count - 1, 0], spans[count - 1, 1] = label, top + y
                spans[count - 1, 2] = left + x
            spans[latest[label], 3] = left + x
    return spans[:count].copy()


@kernel
def convex_sizes(spans: np.ndarray, starts: np.ndarray, metrics: np.ndarray) -> np.ndarray:
    """Measure `(N, 2)`: the pixels in each segment's convex hull, and its Feret diameter.

    Args:
        spans: from `row_spans`, sorted by label and row. `starts` has where each label's begin.
        metrics: `(N, 2, 2)`: the squared length of a step v is `v @ metric @ v`.
    """
    sizes = np.zeros((len(starts) - 1, 2))
    for number in range(len(sizes)):
        own = spans[starts[number] : starts[number + 1]]
        rows, count = own[:, 1].astype(np.int64) - own[0, 1], own[-1, 1] - own[0, 1] + 1
        # The right side is mirrored, so that one function serves both.
        firsts = _first_columns(_convex_side(rows, own[:, 2].astype(np.int64)), count)
        lasts = -_first_columns(_convex_side(rows, -own[:, 3].astype(np.int64)), count)
        filled = np.flatnonzero(lasts >= firsts)
        sizes[number, 0] = (lasts[filled] - firsts[filled] + 1).sum()
        right = _convex_side(filled, -lasts[filled]) * np.array([1, -1])
        corners, metric = np.vstack((_convex_side(filled, firsts[filled]), right)), metrics[number]
        for one in range(len(corners)):
            for other in range(one):
                y, x = corners[one, 0] - corners[other, 0], corners[one, 1] - corners[other, 1]
                square = metric[0, 0] * y * y + 2 * metric[0, 1] * y * x + metric[1, 1] * x * x
                sizes[number, 1] = max(sizes[number, 1], np.sqrt(square) / 2)
    return sizes


@kernel
def _convex_side(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Find the `(n, 2)` left corners of the hull of those pixels' sides' midpoints, doubled."""
    top, none = 2 * rows[0] - 1, np.iinfo(np.int64).max
    lefts = np.full(2 * rows[-1] + 2 - top, none)
    for place in range(len(rows)):
        for dy in (-1, 0, 1):
            y = 2 * rows[place] + dy - top
            lefts[y] = min(lefts[y], 2 * columns[place] - (dy == 0))
    chain, n = np.empty((len(lefts), 2), np.int64), 0
    for y in range(top, top + len(lefts)):
        x = lefts[y - top]
        if x == none:
            continue
        while n > 1 and (chain[n - 1, 1] - chain[n - 2, 1]) * (y - chain[n - 2, 0]) >= (
            x - chain[n - 2, 1]
        ) * (chain[n - 1, 0] - chain[n - 2, 0]):
            n -= 1
        chain[n, 0], chain[n, 1], n = y, x, n + 1
    return chain[:n]


@kernel
def _first_columns(side: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` rows, find the first pixel whose centre is not left of that side."""
    columns, corner = np.empty(count, np.int64), 1
    for row in range(count):
        while side[corner, 0] < 2 * row:
            corner += 1
        y, x = side[corner - 1, 0], side[corner - 1, 1]
        dy, dx = side[corner, 0] - y, side[corner, 1] - x
        columns[row] = -(-(x * dy + dx * (2 * row - y)) // (2 * dy))
    return columns
