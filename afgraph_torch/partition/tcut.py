"""Transfer cuts (Li, Wu and Chang 2012): the pixels' eigenvectors from the superpixels'."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..cells.batch import CellBatch
from ..linalg.batches import warn_unless
from ..linalg.eigen import Eigenpairs, top_eigenpairs, with_gradients
from ..linalg.sparse import SparseMatrix, product_plus

FEW_VECTORS = 20
N_VECTORS = 40

_MOST_NODES = 60_000
_TOLERANCES = {FEW_VECTORS: 1e-4, N_VECTORS: 3e-4}  # of the last vector; the first reach far less
# A sparse product costs much the same at any width, and a wider block needs fewer of them.
_WIDTHS = {FEW_VECTORS: 48, N_VECTORS: 64}
_LEEWAY, _ROUGH_LEEWAY = 0.03, 0.1


class Spectrum(NamedTuple):
    """The top `(B, K)` eigenvalues, and `(B, C, K)` eigenvectors transferred to the cells."""

    eigenvalues: Tensor
    vectors: Tensor


class TransferCut:
    """The eigenproblem of a batch's fused graphs, solved only as far as is asked.

    B stacks the pixels' weights on `graph`, Dx = diag(B 1), and the problem is that of
    Wy = B' Dx^-1 B, normalised by its degrees. Wy is never formed. Its pixel part is the
    superpixels' overlaps, and the rest is W D^-1 W.

    Args:
        rough: whether the last vectors may be inexact, as for merging, which hardly weighs them.
    """

    _rough = False  # for the pickles of 1.1.0

    def __init__(
        self, graph: SparseMatrix, cells: CellBatch, pixel_weight: float, rough: bool = False
    ) -> None:
        weight = pixel_weight / (cells.zoom * cells.upload(cells.n_scales))
        weight = weight[:, None].expand(-1, cells.width).flatten()
        overlaps = SparseMatrix.from_entries(*cells.overlaps, cells.size, ordered=True)
        degree = graph.row_sums() + (cells.node_areas == 0)
        inner, outer = degree.rsqrt(), (overlaps.row_sums() * weight + degree).rsqrt()
        self._factors = product_plus(
            graph.scaled(outer, inner),
            graph.scaled(inner, outer),
            overlaps.scaled(outer * weight, outer),
        )
        self._cells, self._scale, self._rough = cells, outer, rough
        self._pairs: dict[int, Eigenpairs] = {}
        self._spectra: dict[int, Spectrum] = {}

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """Those through which gradients leave."""
        return self._scale, *(each.values for each in self._factors)

    def apply(self, block: Tensor) -> Tensor:
        """The normalised Wy, times `(B, N, m)`."""
        second, first = self._factors
        return (second @ (first @ block.flatten(0, 1))).view_as(block)

    def spectrum(self, needed: int = N_VECTORS) -> Spectrum:
        """At least `needed` pairs, up to 40.

        There are two sizes, each solved from scratch and kept. So an answer never depends on
        what was asked before.
        """
        count = FEW_VECTORS if needed <= FEW_VECTORS else N_VECTORS
        if count not in self._pairs:
            with torch.inference_mode(self._scale.is_inference()), torch.no_grad():
                self._pairs[count] = self._solve(count)
                self._spectra[count] = self._transfer(self._pairs[count])
        if torch.is_grad_enabled() and self._scale.requires_grad:
            return self._transfer(with_gradients(self._pairs[count], self.apply))
        return self._spectra[count]

    def _solve(self, count: int) -> Eigenpairs:
        cells = self._cells
        if max(cells.n_nodes) > _MOST_NODES:
            raise ValueError(
                f"this call needs eigenvectors, and a graph of {max(cells.n_nodes):,} nodes is "
                f"over their limit of {_MOST_NODES:,}; crop the picture, or set working_pixels"
            )
        exact = cells.dtype == torch.float64
        pairs = top_eigenpairs(
            self.apply,
            cells.n_nodes,
            count,
            self._scale.view(-1, cells.width),
            tolerance=None if exact else _TOLERANCES[count],
            leeway=0 if exact else _ROUGH_LEEWAY if self._rough else _LEEWAY,
            width=48 if self._rough else _WIDTHS[count],
        )
        warn_unless(pairs.converged, "the eigensolver of Tcut")
        return pairs._replace(search=None)

    def _transfer(self, pairs: Eigenpairs) -> Spectrum:
        cells = self._cells
        vectors = cells.sum_into_cells(pairs.vectors.flatten(0, 1) * self._scale[:, None])
        vectors = vectors / cells.upload(cells.n_scales)[:, None, None]
        return Spectrum(pairs.values, vectors.mT.contiguous().mT)  # as every cut reads them
