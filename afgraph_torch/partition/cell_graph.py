"""A batch's graphs, with the eigenproblem and the hierarchy that are made from them on demand."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.threads import is_worker, lazy, thread_pool
from ..engine.transfers import download
from ..graphs.stage import AdjacencyGraph, MergeCriterion
from ..superpixels.batch import CellBatch
from .cell_geometry import CellMap
from .spectral_merging import SpectralMerging, diffusion_points
from .tcut import TransferCut
from .trees import Agglomeration, Tree, contour_maps


@dataclass(frozen=True, eq=False)
class CellGraph:
    """What the partitioners work from. Each part is computed at first use, and kept.

    Attributes:
        fuse: builds the fused graph's eigenproblem.
        workers: how many threads build the trees.
        cell_map: gives the cells' pixels, if they are too many to be in `cells`.
    """

    cells: CellBatch
    adjacency: AdjacencyGraph
    fuse: Callable[[], TransferCut]
    workers: int | None
    cell_map: CellMap | None = None

    @lazy
    def tcut(self) -> TransferCut:
        return self.fuse()

    @property
    def criterion(self) -> MergeCriterion:
        return self.adjacency.criterion or SpectralMerging(self.adjacency.dissimilarity)

    @property
    def merges_spectrally(self) -> bool:
        """Whether the hierarchy is, or was, built from eigenvectors."""
        return getattr(self.criterion, "is_spectral", self.criterion.eigenvectors is not None)

    @lazy
    def fused(self) -> TransferCut:
        """`tcut` with its graph and edges, which an earlier release's pickle may have to remake."""
        if getattr(self.tcut, "edges", ()):
            return self.tcut
        if self.fuse is None or not (tcut := self.fuse()).edges:
            raise ValueError(
                "this Embedding was pickled by a release that kept no edges; embed the image again"
            )
        return tcut

    @lazy
    def agglomerations(self) -> list[Agglomeration]:
        embedding = None
        if (request := self.criterion.eigenvectors) is not None:
            embedding = diffusion_points(*self.tcut.rough_spectrum(request), self.cells.areas)
        with torch.no_grad():
            return list(self.criterion.start(self.cells, embedding))

    @lazy
    def trees(self) -> list[Tree]:
        """Merging is sequential, so each image's runs on a thread of the host."""
        pending = self.agglomerations
        alone = self.cells.device.type == "cpu" and (len(pending) == 1 or is_worker())
        if alone or all(each.is_done for each in pending):
            return [each.tree() for each in pending]
        with thread_pool(self.workers) as pool:
            return list(pool.map(Agglomeration.tree, pending))

    def candidates(self) -> Sequence[Any]:
        """Describe each image's regions as `Candidates`. Only tables leave the device."""
        if self.adjacency.region_model is None:
            raise ValueError(
                "proposals need the ranker of the preset 'objects', and this model has none; "
                "nor does an Embedding that was loaded from a file"
            )
        return self.adjacency.region_model.candidates(self)

    def boundaries(self) -> list[Tensor]:
        """Each image's `(H, W)` ultrametric contour map."""
        strengths = np.concatenate(list(map(Tree.border_strengths, self.trees, self._pairs())))
        return contour_maps(self.cells.upload(strengths), self.cells)

    def borders_by_strength(self) -> list[np.ndarray]:
        """Each image's `(E, 2)` touching cells, from the weakest border to the strongest.

        The hierarchy decides if it needs no eigenvectors; its ties go by the boundary probability.
        """
        cells, pairs = self.cells, self._pairs()
        (probabilities,) = download(cells.border_means(self.adjacency.boundary_probability))
        keys = [[each] for each in cells.split_borders(probabilities)]
        if not self.merges_spectrally:
            for own, tree, touching in zip(keys, self.trees, pairs, strict=True):
                own.append(tree.border_strengths(touching))
        return [touching[np.lexsort(own)] for touching, own in zip(pairs, keys, strict=True)]

    def _pairs(self) -> list[np.ndarray]:
        return self.cells.split_borders(*download(self.cells.borders[:, :2].contiguous()))
