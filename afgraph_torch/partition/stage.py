"""The partitioners: the last stage of a pipeline, from a graph of cells to their labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from torch import Tensor

from ..linalg.batches import unit_rows
from ..presets import Options
from .cell_graph import CellGraph
from .cuts import cluster, count_segments, on_sphere
from .spectral_merging import diffusion_points
from .tcut import FEW_VECTORS, N_VECTORS, EigenRequest, for_clustering
from .trees import threshold_for_detail

_MAX_SCORES = 250_000_000  # k times cells: the 1 GB table of one k-means step


class Partitioner(Protocol):
    """Counts and labels are for each image of a batch.

    Attributes:
        cuts_hierarchy: whether it needs the trees, which worker threads then build ahead of it.
    """

    cuts_hierarchy: ClassVar[bool]

    @property
    def options(self) -> Options: ...

    def eigenvectors(self, graph: CellGraph) -> EigenRequest | None:
        """What its usual hard cut asks of the eigensolver, if anything."""

    def automatic_counts(self, graph: CellGraph, detail: float) -> list[int]: ...

    def cell_labels(self, graph: CellGraph, counts: Sequence[int]) -> Tensor:
        """`(B, C)`, in no particular order."""

    def soft_embedding(self, graph: CellGraph, counts: Sequence[int]) -> Tensor:
        """`(B, C, K)` unit vectors with gradients, whose distances give the soft memberships."""


@dataclass(frozen=True)
class SpectralPartitioner:
    """The paper's: k-means on the eigenvectors of the transfer cut (Tcut)."""

    options: Options
    cuts_hierarchy: ClassVar[bool] = False

    def eigenvectors(self, graph: CellGraph) -> EigenRequest | None:
        return for_clustering(FEW_VECTORS)

    def automatic_counts(self, graph: CellGraph, detail: float) -> list[int]:
        return _counts_by_eigenvalues(graph, self.options, detail)

    def cell_labels(self, graph: CellGraph, counts: Sequence[int]) -> Tensor:
        cells, taper = graph.cells, self.options.taper
        counts = [min(k, _MAX_SCORES // n) for k, n in zip(counts, cells.n_cells, strict=True)]
        spectrum = graph.tcut.rough_spectrum(for_clustering(max(counts) * (1 + taper)))
        return cluster(on_sphere(*spectrum, counts, taper), cells, counts, self.options)

    def soft_embedding(self, graph: CellGraph, counts: Sequence[int]) -> Tensor:
        taper = self.options.taper
        return on_sphere(*graph.tcut.spectrum(max(counts) * (1 + taper)), counts, taper)


@dataclass(frozen=True)
class AgglomerativePartitioner:
    """One level of the merge hierarchy."""

    options: Options
    cuts_hierarchy: ClassVar[bool] = True

    def eigenvectors(self, graph: CellGraph) -> EigenRequest | None:
        request: EigenRequest | None = graph.criterion.eigenvectors
        return request

    def automatic_counts(self, graph: CellGraph, detail: float) -> list[int]:
        if graph.criterion.threshold is None:
            return _counts_by_eigenvalues(graph, self.options, detail)
        threshold = threshold_for_detail(float(graph.criterion.threshold), detail)
        return [tree.count_above(threshold) for tree in graph.trees]

    def cell_labels(self, graph: CellGraph, counts: Sequence[int]) -> Tensor:
        table = np.zeros(graph.cells.areas.shape, np.int64)
        for row, tree, count in zip(table, graph.trees, counts, strict=True):
            row[: len(tree.merges) + 1] = tree.cut(count)
        return graph.cells.upload(table)

    def soft_embedding(self, graph: CellGraph, counts: Sequence[int]) -> Tensor:
        return unit_rows(diffusion_points(*graph.tcut.spectrum(), graph.cells.areas))


def _counts_by_eigenvalues(graph: CellGraph, options: Options, detail: float) -> list[int]:
    for needed in (FEW_VECTORS, N_VECTORS):
        eigenvalues = graph.tcut.rough_spectrum(for_clustering(needed)).eigenvalues
        if (max_gap := graph.adjacency.max_gap) is None:
            counts = count_segments(eigenvalues, options.pixel_weight, detail)
        else:
            counts = (1 - eigenvalues < max_gap * detail).sum(1).clamp(min=2).tolist()
        if max(counts) < needed:  # further eigenvalues could not raise any count
            break
    return counts
