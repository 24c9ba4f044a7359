"""Transfer cuts (Li, Wu and Chang 2012): the pixels' eigenvectors from the superpixels'."""

import torch
from torch import Tensor

from ..cells.batch import CellBatch
from ..linalg.batches import warn_unless
from ..linalg.eigen import Operator, top_eigenpairs
from ..linalg.sparse import SparseMatrix, product_plus

N_VECTORS = 40


def transfer_cut(
    graph: SparseMatrix, cells: CellBatch, pixel_weight: float, count: int
) -> tuple[Tensor, Tensor]:
    """The top `(B, count)` eigenvalues, and `(B, C, count)` eigenvectors transferred to the cells.

    B stacks the pixels' weights on `graph`, Dx = diag(B 1), and the problem solved is that of
    Wy = B' Dx^-1 B, normalised by its degrees.
    """
    operator, scale = transfer_operator(graph, cells, pixel_weight)
    tolerance = None if cells.dtype == torch.float64 else 3e-4  # leading vectors reach far less
    like = scale.view(-1, cells.width)
    pairs = top_eigenpairs(operator, cells.n_nodes, count, like, tolerance=tolerance)
    warn_unless(pairs.converged, "the eigensolver of Tcut")
    vectors = cells.sum_into_cells(pairs.vectors.flatten(0, 1) * scale[:, None])
    vectors = vectors / cells.upload(cells.n_scales)[:, None, None]
    return pairs.values, vectors.mT.contiguous().mT  # vector by vector, as every cut reads them


def transfer_operator(
    graph: SparseMatrix, cells: CellBatch, pixel_weight: float
) -> tuple[Operator, Tensor]:
    """The normalised Wy as a function, and each node's degree^-1/2.

    Wy is never formed. Its pixel part is the superpixels' overlaps, and the rest is W D^-1 W.
    """
    weight = pixel_weight / (cells.zoom * cells.upload(cells.n_scales))
    weight = weight[:, None].expand(-1, cells.width).flatten()
    overlaps = SparseMatrix.from_entries(*cells.overlaps, cells.size, ordered=True)
    degree = graph.row_sums() + (cells.node_areas == 0)
    inner, outer = degree.rsqrt(), (overlaps.row_sums() * weight + degree).rsqrt()
    pixels = overlaps.scaled(outer * weight, outer)
    product = product_plus(graph.scaled(outer, inner), graph.scaled(inner, outer), pixels)
    return lambda block: product(block.flatten(0, 1)).view_as(block), outer
