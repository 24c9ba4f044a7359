"""Transfer cuts (Li, Wu and Chang 2012): the pixels' eigenvectors from the superpixels'."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..compat.hook import old_names
from ..graphs.fusion import Edges
from ..linalg.batches import warn_unless
from ..linalg.eigen import Eigenpairs, Search, joined, top_eigenpairs, with_gradients
from ..linalg.sparse import SparseMatrix, diagonal_block, product_plus
from ..superpixels.batch import CellBatch

FEW_VECTORS = 20
N_VECTORS = 40

MAX_NODES = 60_000
_TOLERANCES = {FEW_VECTORS: 1e-4, N_VECTORS: 3e-4}  # of the last vector; the first reach far less
# A sparse product costs much the same at any width, and a wider block needs fewer of them.
_WIDTHS = {FEW_VECTORS: 48, N_VECTORS: 64}
# Above this a CPU solves a batch's images in turn: their blocks then fit its cache, and no step
# is spent on padding or on an image that has converged.
_MANY_NODES = 400


class EigenRequest(NamedTuple):
    """What a hard cut asks of the eigensolver; see `top_eigenpairs`."""

    vectors: int
    leeway: float
    width: int


EXACT_MERGING = EigenRequest(N_VECTORS, 0, _WIDTHS[N_VECTORS])
QUICK_MERGING = EigenRequest(
    N_VECTORS, 0.1, 48
)  # enough where an edge network decides most borders


def for_clustering(needed: int) -> EigenRequest:
    """Return at least `needed` eigenpairs, up to 40, as accurately as a hard cut needs."""
    count = FEW_VECTORS if needed <= FEW_VECTORS else N_VECTORS
    return EigenRequest(count, 0.03, _WIDTHS[count])


class Spectrum(NamedTuple):
    """The top `(B, K)` eigenvalues, and `(B, C, K)` eigenvectors transferred to the cells."""

    eigenvalues: Tensor
    vectors: Tensor


class TransferCut:
    """The eigenproblem of a batch's fused graphs, solved only as far as is asked.

    B stacks the pixels' weights on `graph`, Dx = diag(B 1), and the problem is that of
    Wy = B' Dx^-1 B, normalised by its degrees. Wy is never formed. Its pixel part is the
    superpixels' overlaps, and the rest is W D^-1 W.

    Each size and accuracy is always solved in the same way, and kept. So an answer never depends
    on what was asked before.

    Attributes:
        edges: those that `graph` was fused from: the adjacency graph's, and then any others.
    """

    _rough: dict[EigenRequest, tuple[Spectrum, Search | None]] | None = (
        None  # as in 1.1.0's pickles
    )

    edges: Sequence[Edges] = ()  # pickles up to release 1.3.0 lack them, and `graph`

    def __init__(
        self,
        graph: SparseMatrix,
        cells: CellBatch,
        pixel_weight: float,
        edges: Sequence[Edges] = (),
    ) -> None:
        self.graph, self.edges = graph, edges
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
        self._cells, self._scale = cells, outer
        self._rough = None if cells.dtype == torch.float64 else {}
        self._pairs: dict[int, Eigenpairs] = {}
        self._spectra: dict[int, Spectrum] = {}

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """List the tensors through which gradients leave."""
        return self._scale, *(each.values for each in self._factors)

    def apply(self, block: Tensor) -> Tensor:
        """The normalised Wy, times `(B, N, m)`."""
        return _product(self._factors, block)

    def rough_spectrum(self, need: EigenRequest) -> Spectrum:
        """Good enough to decide labels, and about twice as quick. Gradients would need more."""
        if self._rough is None or not need.leeway:
            with torch.no_grad():
                return self.spectrum(need.vectors)
        if need not in self._rough:
            with torch.inference_mode(self._scale.is_inference()), torch.no_grad():
                pairs = self._solve(need)
                self._rough[need] = self._transfer(pairs), pairs.search
        return self._rough[need][0]

    def spectrum(self, needed: int = N_VECTORS) -> Spectrum:
        """Return at least `needed` eigenpairs, up to 40, in full accuracy and with gradients."""
        need = for_clustering(needed)
        count, start = need.vectors, None
        if count not in self._pairs:
            if self._rough is not None and count == FEW_VECTORS:  # a soft cut needs both anyway
                self.rough_spectrum(need)
                start = self._rough[need][1]
            with torch.inference_mode(self._scale.is_inference()), torch.no_grad():
                self._pairs[count] = self._solve(need._replace(leeway=0), start)._replace(
                    search=None
                )
                self._spectra[count] = self._transfer(self._pairs[count])
        if torch.is_grad_enabled() and self._scale.requires_grad:
            return self._transfer(with_gradients(self._pairs[count], self.apply))
        return self._spectra[count]

    def _solve(self, need: EigenRequest, start: Search | None = None) -> Eigenpairs:
        cells = self._cells
        if max(cells.n_nodes) > MAX_NODES:
            raise ValueError(
                f"this call needs eigenvectors, and a graph of {max(cells.n_nodes):,} nodes is "
                f"over their limit of {MAX_NODES:,}; crop the image, or set working_pixels"
            )
        solve = partial(
            top_eigenpairs,
            tolerance=None if cells.dtype == torch.float64 else _TOLERANCES[need.vectors],
            leeway=need.leeway,
            width=need.width,
        )
        like = self._scale.view(-1, cells.width)
        if like.is_cpu and len(like) > 1 and cells.width > _MANY_NODES:
            parts = []
            for image, size in enumerate(cells.n_nodes):
                apply = partial(_product, diagonal_block(self._factors, image * cells.width, size))
                own = start and start.alone(image, size)
                parts.append(solve(apply, [size], need.vectors, like[:1, :size], start=own))
            pairs = joined(parts, cells.width)
        else:
            pairs = solve(self.apply, cells.n_nodes, need.vectors, like, start=start)
        warn_unless(pairs.converged, "the eigensolver of Tcut")
        return pairs

    def _transfer(self, pairs: Eigenpairs) -> Spectrum:
        cells = self._cells
        vectors = cells.sum_into_cells(pairs.vectors.flatten(0, 1) * self._scale[:, None])
        vectors = vectors / cells.upload(cells.n_scales)[:, None, None]
        return Spectrum(pairs.values, vectors.mT.contiguous().mT)  # as every cut reads them


def _product(factors: tuple[SparseMatrix, SparseMatrix], block: Tensor) -> Tensor:
    second, first = factors
    return (second @ (first @ block.flatten(0, 1))).view_as(block)


__getattr__ = old_names(__name__)
