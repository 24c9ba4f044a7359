"""Bookkeeping on label maps: disjoint sets, connected pieces, borders and sums.

Labels are int32, numbered from 0 by their first pixel; -1 marks a pixel that is masked.
"""

import numpy as np

from .jit import kernel


@kernel
def singletons(count: int) -> np.ndarray:
    """A forest of `count` sets. Unsigned, which spares numba a test at every index."""
    parent = np.empty(count, np.uint32)
    for i in range(count):
        parent[i] = i
    return parent


@kernel
def root(parent: np.ndarray, i: np.uint32) -> np.uint32:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def join(parent: np.ndarray, i: int, j: int) -> None:
    a, b = root(parent, np.uint32(i)), root(parent, np.uint32(j))
    parent[max(a, b)] = min(a, b)


@kernel
def join_row(parent: np.ndarray, y: int, differs: np.ndarray) -> None:
    """Join row `y`'s pixels to their left and upper neighbours, unless `(2, W)` `differs`."""
    width = differs.shape[1]
    for x in range(width):
        i = y * width + x
        if x > 0 and not differs[0, x]:
            parent[i] = parent[i - 1]
        if y > 0 and not differs[1, x] and parent[i] != parent[i - width]:
            join(parent, i, i - width)


@kernel
def number_joined(parent: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the sets of a forest in one pass. `join` must have put every parent first."""
    labels, count = np.empty(len(parent), np.int32), 0
    for i in range(len(parent)):
        labels[i] = count
        labels[i] = labels[parent[i]]
        count += parent[i] == i
    return labels, count


@kernel
def number_picks(picks: np.ndarray) -> tuple[np.ndarray, int]:
    """Each element's set and their count, where each has picked one other element or itself.

    Two may pick each other. The sets are numbered in the order of their roots. Most trees are
    shallow, so a few blind steps reach the root with no branch to mispredict. No pass reads what
    it writes, which would stall the processor.
    """
    size, count = len(picks), 0
    parents, numbers = np.empty(size, np.uint32), np.empty(size, np.int32)
    for i in range(size):
        own, other = np.uint32(i), picks[i]
        parents[i] = min(own, other) if picks[other] == own else other
        numbers[i] = count
        count += parents[i] == own
    for i in range(size):
        picks[i] = parents[parents[parents[i]]]
    labels = parents.view(np.int32)
    for i in range(size):
        top = picks[picks[picks[i]]]
        if picks[top] != top:
            top = root(picks, top)
        labels[i] = numbers[top]
    return labels, count


@kernel
def renumber_by_appearance(labels: np.ndarray, table: np.ndarray, count: int) -> np.ndarray:
    """Replace `labels` by `table[labels]`, numbered anew from 0 in the order they first appear.

    Returns:
        For each new number, the value of `table` that it stands for. Those are under `count`.
    """
    numbers, values, n = np.full(count, -1, np.int32), np.empty(count, np.uint32), 0
    for i in range(len(labels)):
        value = np.uint32(table[np.uint32(labels[i])])
        if numbers[value] < 0:
            numbers[value], values[n] = n, value
            n += 1
        labels[i] = numbers[value]
    return values


@kernel
def number_sets(parent: np.ndarray) -> tuple[np.ndarray, int]:
    """Each element's set, and how many sets there are."""
    labels = np.full(len(parent), -1, np.int32)
    count = 0
    for i in range(len(parent)):
        top = root(parent, np.uint32(i))
        if labels[top] < 0:
            labels[top] = count
            count += 1
        labels[i] = labels[top]
    return labels, count


@kernel
def connected_pieces(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 4-connected pieces on which all of `(S, H, W)` maps are constant.

    Returns:
        The `(H, W)` map of pieces, and the flat position of each piece's first pixel.
    """
    _, height, width = maps.shape
    runs = np.empty((height, width), np.int32)  # each pixel's run within a row; then its piece
    parent, first = np.empty(height * width, np.uint32), np.empty(height * width, np.int32)
    begins, differs = np.ones((2, width), np.bool_), np.empty(width, np.bool_)
    count = 0
    for y in range(height):
        here, above, row, upper = begins[y % 2], begins[1 - y % 2], runs[y], runs[y - 1]
        here[1:], differs[:] = False, y == 0
        for scale in range(len(maps)):
            labels = maps[scale]  # indexed, since iterating would hide that it is contiguous
            _mark_changes(here[1:], labels[y, 1:], labels[y])
            _mark_changes(differs, labels[y], labels[y - 1])
        for x in range(width):
            if here[x] | above[x]:  # two runs that lie one over the other meet where one begins
                if here[x]:
                    parent[count], first[count] = count, y * width + x
                    count += 1
                if not differs[x]:
                    join(parent, count - 1, upper[x])
            row[x] = count - 1
    pieces, n_pieces, flat = np.empty(count, np.int32), 0, maps[0].ravel()
    for run in range(count):
        if flat[first[run]] < 0:
            pieces[run] = -1
        elif parent[run] == run:
            pieces[run], first[n_pieces] = n_pieces, first[run]
            n_pieces += 1
        else:
            pieces[run] = pieces[parent[run]]  # a parent always comes earlier
    renumber(runs.ravel(), pieces)
    return runs, first[:n_pieces].copy()


@kernel
def _mark_changes(changed: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    for x in range(len(changed)):
        changed[x] |= one[x] != other[x]


@kernel
def crossings(labels: np.ndarray) -> np.ndarray:
    """`(n, 2)` flat positions of the neighbouring pixels that lie in two different regions."""
    height, width = labels.shape
    found = np.empty((2 * labels.size + 1, 2), np.int32)  # pages never reached cost nothing
    differs, places = np.zeros(2 * width, np.uint8), np.empty(2 * width + 1, np.uint32)
    n = np.uint64(0)
    for y in range(height):  # three plain loops, two of which the compiler makes vectors of
        row, below = labels[y], labels[min(y + 1, height - 1)]
        for x in range(width - 1):
            differs[2 * x], differs[2 * x + 1] = (
                _apart(row[x], row[x + 1]),
                _apart(row[x], below[x]),
            )
        differs[-1], count = _apart(row[-1], below[-1]), np.uint64(0)
        for place in range(2 * width):
            places[count] = place
            count += differs[place]
        for k in range(count):
            pixel, down = y * width + (places[k] >> 1), places[k] & 1
            found[n + k, 0], found[n + k, 1] = pixel, pixel + 1 + down * (width - 1)
        n += count
    return found[:n]


@kernel
def _apart(one: int, other: int) -> bool:
    return (one != other) & ((one | other) >= 0)


@kernel
def distinct_pairs(pairs: np.ndarray, labels: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The distinct unordered pairs of different labels among `labels[pairs]`.

    Returns:
        Those pairs, `(m, 2)` with the lower label first, and for each given pair its row among
        them, or -1 if both its labels are the same.
    """
    found, n_found = np.empty((len(pairs) + 1, 3), np.uint32), np.uint64(0)
    for e in range(len(pairs)):
        a, b = labels[np.uint32(pairs[e, 0])], labels[np.uint32(pairs[e, 1])]
        found[n_found, 0], found[n_found, 1], found[n_found, 2] = min(a, b), max(a, b), e
        n_found += np.uint64(a != b)
    distinct, rows = np.empty((n_found + 1, 2), np.int32), np.full(len(pairs), -1, np.int32)
    lowers, latest, n = np.full(count, count, np.uint32), np.zeros(count, np.uint32), np.uint32(0)
    for place in _in_order(found[:n_found, 0], count):
        a, b = found[place, 0], found[place, 1]
        new = np.uint32(lowers[b] != a)
        distinct[n, 0], distinct[n, 1] = a, b
        lowers[b], latest[b] = a, max(latest[b], n * new)
        rows[found[place, 2]], n = latest[b], np.uint32(n + new)
    return distinct[:n], rows


@kernel
def _in_order(keys: np.ndarray, count: int) -> np.ndarray:
    """A stable `argsort` of unsigned keys under `count`, by counting."""
    starts, order = np.zeros(count + 1, np.uint32), np.empty(len(keys), np.uint32)
    for i in range(len(keys)):
        starts[keys[i] + np.uint32(1)] += 1
    for key in range(count):
        starts[key + 1] += starts[key]
    for i in range(len(keys)):
        order[starts[keys[i]]] = i
        starts[keys[i]] += 1
    return order


@kernel
def sums(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add the rows of `(n, C)` `values` up by label, to `(count, C)`."""
    out = np.zeros((count, values.shape[1]))
    for i in range(len(labels)):
        if labels[i] >= 0:
            for c in range(values.shape[1]):
                out[np.uint32(labels[i]), c] += values[i, c]
    return out


@kernel
def colour_sums(labels: np.ndarray, planes: np.ndarray, count: int) -> np.ndarray:
    """`(count, 4)`: each region's three channel sums, then its area."""
    out = np.zeros((count, 4))
    for y in range(labels.shape[0]):
        for x in range(labels.shape[1]):
            if labels[y, x] >= 0:
                region = np.uint32(labels[y, x])
                for c in range(3):
                    out[region, c] += planes[c, y, x]
                out[region, 3] += 1
    return out


@kernel
def byte_sums(planes: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """`(count, 3)`: each region's sums of `(1 or 3, H, W)` uint8 planes, read as float32 shares."""
    shares = (np.arange(256).astype(np.float32) / np.float32(255)).astype(np.float64)
    red, green, blue = planes[0].ravel(), planes[len(planes) // 2].ravel(), planes[-1].ravel()
    out, flat = np.zeros((count + 1, 3)), labels.ravel()  # the last row takes what is masked
    label, r, g, b = flat[0], 0.0, 0.0, 0.0
    for i in range(len(flat) + 1):
        if i == len(flat) or flat[i] != label:
            out[label, 0] += r
            out[label, 1] += g
            out[label, 2] += b
            if i == len(flat):
                break
            label, r, g, b = flat[i], 0.0, 0.0, 0.0
        r, g, b = r + shares[red[i]], g + shares[green[i]], b + shares[blue[i]]
    return out[:count]


@kernel
def tally(labels: np.ndarray, count: int) -> np.ndarray:
    """How often each label occurs. It is quickest on long runs."""
    out, start = np.zeros(count, np.int32), 0
    for i in range(1, len(labels) + 1):
        if i == len(labels) or labels[i] != labels[i - 1]:
            if labels[start] >= 0:
                out[labels[start]] += i - start
            start = i
    return out


@kernel
def relabel(labels: np.ndarray, table: np.ndarray) -> np.ndarray:
    """`table[labels]` for a flat array, leaving -1 alone."""
    return renumber(labels.astype(np.int32), table)


@kernel
def renumber(labels: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Replace each label by its entry in `table`, in place."""
    for i in range(len(labels)):
        if labels[i] >= 0:
            labels[i] = table[np.uint32(labels[i])]
    return labels


@kernel
def block_tally(labels: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`(3, n)`: each label and block of a flat map that meet, and in how many pixels.

    A pixel's block is the sum of its row's and its column's number; neither ever falls.
    """
    found, latest = np.empty((len(labels) + 1, 3), np.int64), np.full(labels.max() + 1, -1)
    tops, lefts, count = _run_starts(rows), _run_starts(columns), 0
    for band in range(len(tops) - 1):
        for strip in range(len(lefts) - 1):
            first, block = count, rows[tops[band]] + columns[lefts[strip]]
            for y in range(tops[band], tops[band + 1]):
                for x in range(lefts[strip], lefts[strip + 1]):
                    label = np.uint32(labels[np.uint64(y * len(columns) + x)])
                    if latest[label] < first:
                        found[count, 0], found[count, 1], found[count, 2] = label, block, 0
                        latest[label] = count
                        count += 1
                    found[np.uint64(latest[label]), 2] += 1
    return found[:count].T.copy()


@kernel
def _run_starts(values: np.ndarray) -> np.ndarray:
    """List where each run of equal values begins, and then where the last one ends."""
    starts, count = np.zeros(len(values) + 1, np.int64), 1
    for i in range(1, len(values) + 1):
        starts[count] = i
        count += i == len(values) or values[i] != values[i - 1]
    return starts[:count]
