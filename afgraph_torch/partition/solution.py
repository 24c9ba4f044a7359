"""A solved batch, and every way to cut it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..cells.batch import CellBatch
from ..engine.jobs import Chore
from ..engine.memory import free_bytes
from ..engine.threads import is_worker, lazy, thread_pool
from ..engine.transfers import download
from ..graphs.scene import Evidence
from ..linalg.batches import unit_rows
from ..presets import Options
from ..released import Restorable
from .cuts import cluster, count_segments, memberships, on_sphere
from .hierarchy import (
    Merging,
    Tree,
    boundary_maps,
    detailed,
    diffusion_points,
    start_merging,
)
from .labelling import by_falling_area, paint
from .tcut import (
    EXACT_MERGING,
    FEW_VECTORS,
    N_VECTORS,
    QUICK_MERGING,
    Need,
    TransferCut,
    for_clustering,
)
from .things import start_gathering

_ALWAYS_ALLOWED = 2e9  # bytes
_MAX_SCORES = 250_000_000  # k times cells: the 1 GB table of one k-means step


@dataclass(frozen=True, eq=False)
class Solution(Restorable):
    """A batch's graphs and evidence of boundaries.

    Attributes:
        fuse: builds the fused graph's eigenproblem. It is called when a cut first needs that.
        places: of its images, in their call.
        apart: see `Ties`.
    """

    cells: CellBatch
    fuse: Callable[[], TransferCut]
    evidence: Evidence
    options: Options
    places: Sequence[int]
    apart: Tensor

    @lazy
    def tcut(self) -> TransferCut:
        return self.fuse()

    @property
    def is_fused(self) -> bool:
        return "tcut" in vars(self)

    def ready(self) -> "Solution":
        """Solve now for the eigenvectors that the usual cuts need."""
        self.tcut.rough_spectrum(self.usual_need)
        return self

    @property
    def usual_need(self) -> Need:
        nested = self.options.partition == "hierarchy"
        return self._merging_need if nested else for_clustering(FEW_VECTORS)

    @property
    def _merging_need(self) -> Need:
        return QUICK_MERGING if self.options.adjacency == "deep" else EXACT_MERGING

    @lazy
    def mergings(self) -> list[Merging]:
        if self.evidence.grouper is not None:
            return start_gathering(self.evidence, self.cells)
        points = diffusion_points(*self.tcut.rough_spectrum(self._merging_need), self.cells.areas)
        return start_merging(points, self.evidence, self.cells)

    def chores(self, nested: bool = False) -> list[Chore]:
        """The host work that cuts will need: growing the trees, if they cut the hierarchy."""
        wanted = nested or self.options.partition == "hierarchy"
        return [each.tree for each in self.mergings] if wanted else []

    @lazy
    def trees(self) -> list[Tree]:
        """Merging is sequential, so each picture's runs on a thread of the host."""
        alone = self.cells.device.type == "cpu" and (len(self.mergings) == 1 or is_worker())
        if alone or all(each.is_grown for each in self.mergings):
            return [each.tree() for each in self.mergings]
        with thread_pool(self.options.workers) as pool:
            return list(pool.map(lambda each: each.tree(), self.mergings))

    def boundaries(self) -> list[Tensor]:
        """One `(H, W)` map of the borders' strengths a picture."""
        pairs = zip(self.trees, self.mergings, strict=True)
        strengths = np.concatenate([tree.border_strengths(each.pairs) for tree, each in pairs])
        return boundary_maps(self.cells.upload(strengths), self.cells)

    def borders_by_strength(self) -> list[np.ndarray]:
        """Each image's `(E, 2)` touching cells, the likeliest to be one segment first.

        The hierarchy decides if it needs no eigenvectors; its ties go by the boundary probability.
        """
        cells = self.cells
        tables = download(cells.borders[:, :2].contiguous(), cells.border_means(self.apart))
        pairs, probabilities = map(cells.split_borders, tables)
        keys = [[each] for each in probabilities]
        if self.evidence.grouper is not None:
            for own, tree, touching in zip(keys, self.trees, pairs, strict=True):
                own.append(tree.border_strengths(touching))
        return [touching[np.lexsort(own)] for touching, own in zip(pairs, keys, strict=True)]

    @torch.no_grad()
    def counts(self, n_segments: int | None, detail: float | None = None) -> list[int]:
        """Each picture's k: the given or the automatic one, and no more than its cells."""
        detail = detail or self.options.detail
        if n_segments is not None:
            wanted = [n_segments] * len(self.cells.pictures)
        elif self.options.partition == "hierarchy" and self.evidence.threshold is not None:
            threshold = detailed(float(self.evidence.threshold), detail)
            wanted = [tree.count_above(threshold) for tree in self.trees]
        else:
            for needed in (FEW_VECTORS, N_VECTORS):
                eigenvalues = self.tcut.rough_spectrum(for_clustering(needed)).eigenvalues
                wanted = count_segments(eigenvalues, self.options.pixel_weight, detail)
                if max(wanted) < needed:  # further eigenvalues could not raise any count
                    break
        return list(map(min, wanted, self.cells.n_cells))

    @torch.no_grad()
    def cell_labels(self, counts: Sequence[int], nested: bool = False) -> Tensor:
        """`(B, C)`, numbered by falling area. `nested` asks for the hierarchy in any case."""
        if nested or self.options.partition == "hierarchy":
            table = np.zeros(self.cells.areas.shape, np.int64)
            for row, tree, count in zip(table, self.trees, counts, strict=True):
                row[: len(tree.merges) + 1] = tree.cut(count)
            labels = self.cells.upload(table)
        else:
            counts = [
                min(k, _MAX_SCORES // n) for k, n in zip(counts, self.cells.n_cells, strict=True)
            ]
            taper = self.options.taper
            spectrum = self.tcut.rough_spectrum(for_clustering(max(counts) * (1 + taper)))
            labels = cluster(on_sphere(*spectrum, counts, taper), self.cells, counts, self.options)
        return by_falling_area(labels, self.cells.areas, max(counts))

    def labels(self, counts: Sequence[int], nested: bool = False) -> Sequence[Tensor]:
        """One `(H, W)` map a picture, which autograd may use even if made in inference mode."""
        labels = self.cell_labels(counts, nested)
        with torch.inference_mode(False):
            return paint(labels, self.cells, -1)

    def soft(self, counts: Sequence[int], channels: int, temperature: float) -> Sequence[Tensor]:
        """One `(channels, H, W)` map of memberships a picture."""
        self.check_room_for_memberships(channels)
        points, labels = self._soft_points(counts), self.cell_labels(counts)
        return paint(
            memberships(points, self.cells.areas, labels, channels, temperature), self.cells, 0
        )

    def check_room_for_memberships(self, channels: int) -> None:
        needed = 4 * channels * sum(math.prod(shape) for shape in self.cells.shapes)
        if needed > max(free_bytes(self.cells.device), _ALWAYS_ALLOWED):
            raise ValueError(
                f"memberships in {channels:,} segments would take {needed / 1e9:.0f} GB; "
                "pass a smaller n_segments or fewer markers, or use the hard cut"
            )

    def _soft_points(self, counts: Sequence[int]) -> Tensor:
        if self.options.partition == "hierarchy":
            return unit_rows(diffusion_points(*self.tcut.spectrum(), self.cells.areas))
        taper = self.options.taper
        return on_sphere(*self.tcut.spectrum(max(counts) * (1 + taper)), counts, taper)
