"""A maximum-weight matching in a sparse bipartite graph, by shortest augmenting paths.

This is the method of Jonker and Volgenant (1987). SciPy's solver clears tables of all nodes for
each path, so its time grows with their square. Here a search visits only the nodes near its start.
"""

import heapq

import numpy as np

from ...kernels.jit import kernel


@kernel
def best_matching(
    starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, n_columns: int
) -> np.ndarray:
    """Return each row's column, or -1, for the largest total weight.

    Args:
        starts: `(rows + 1,)`: where each row's edges begin among `columns` and `weights`.
    """
    n_rows = len(starts) - 1
    # Every row has a column of its own too, of weight 0, which stands for no match.
    total = n_columns + n_rows
    matches, owners = np.full(n_rows, -1), np.full(total, -1)
    prices, profits = np.zeros(total), np.zeros(n_rows)
    distances, reached_from = np.full(total, np.inf), np.full(total, -1)
    is_settled = np.zeros(total, np.bool_)
    for first in range(n_rows):
        queue, touched = [(0.0, 0)][:0], [0][:0]
        row, distance, column = first, 0.0, -1
        while row >= 0:
            for edge in range(starts[row], starts[row + 1] + 1):
                is_own = edge == starts[row + 1]
                other = n_columns + row if is_own else int(columns[edge])
                slack = profits[row] + prices[other] - (0.0 if is_own else weights[edge])
                if not is_settled[other] and distance + slack < distances[other]:
                    distances[other], reached_from[other] = distance + slack, row
                    touched.append(other)
                    heapq.heappush(queue, (distance + slack, other))
            distance, column = heapq.heappop(queue)
            while is_settled[column]:
                distance, column = heapq.heappop(queue)
            is_settled[column], row = True, owners[column]

        profits[first] -= distance
        for other in touched:
            if is_settled[other] and owners[other] >= 0:
                prices[other] += distance - distances[other]
                profits[owners[other]] -= distance - distances[other]
            distances[other], is_settled[other] = np.inf, False
        while column >= 0:
            row = owners[column] = reached_from[column]
            column, matches[row] = matches[row], column
    return np.where(matches < n_columns, matches, -1)
