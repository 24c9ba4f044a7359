"""Transfer cuts (Li, Wu and Chang 2012): the pixels' eigenvectors from the superpixels'."""

from torch import Tensor

from ..linalg.batches import warn_unless
from ..linalg.eigen import top_eigenpairs
from ..linalg.sparse import SparseMatrix
from ..superpixels.batch import CellBatch

N_VECTORS = 40
PIXEL_WEIGHT = 1e-3


def transfer_cut(graph: SparseMatrix, cells: CellBatch, count: int) -> tuple[Tensor, Tensor]:
    """The top eigenpairs of Wy = B' Dx^-1 B, where B stacks the pixels' weights on `graph`.

    Wy is never formed. Its pixel part is the superpixels' overlaps, and the rest is W D^-1 W.

    Returns:
        `(B, count)` eigenvalues, and `(B, C, count)` eigenvectors transferred to the cells.
    """
    n_scales = cells.upload(cells.n_scales)
    rows, columns, areas = cells.overlaps
    weight = (PIXEL_WEIGHT / cells.zoom / n_scales).repeat_interleave(
        cells.width, output_size=cells.size
    )
    pixels = SparseMatrix.from_entries(rows, columns, areas, cells.size, ordered=True)

    padding = cells.node_areas == 0
    graph_degree = graph.row_sums() + padding
    inner = graph_degree.rsqrt()
    outer = (pixels.row_sums() * weight + graph_degree).rsqrt()
    pixels = pixels.scaled(outer * weight, outer)
    there, back = graph.scaled(inner, outer), graph.scaled(outer, inner)

    pairs = top_eigenpairs(
        lambda block: (pixels @ block).add_(back @ (there @ block)),
        cells.n_nodes,
        count,
        outer.view(-1, cells.width),
    )
    warn_unless(pairs.converged, "the eigensolver of Tcut")
    vectors = cells.sum_into_cells(pairs.vectors.flatten(0, 1) * outer[:, None])
    return pairs.values, vectors / n_scales[:, None, None]
