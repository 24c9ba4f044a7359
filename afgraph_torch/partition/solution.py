"""A solved batch: its graph and its partitioner, and from those its label maps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..compat.hook import Restorable
from ..engine.jobs import HostTask
from ..engine.memory import free_bytes
from ..superpixels.batch import CellBatch
from .cell_graph import CellGraph
from .cuts import memberships
from .labelling import by_falling_area, paint
from .stage import AgglomerativePartitioner, Partitioner

_ALWAYS_ALLOWED_BYTES = 2e9


@dataclass(eq=False)
class Solution(Restorable):
    """Wherever a method takes `nested`, it cuts the hierarchy, whatever the partitioner is.

    Attributes:
        places: of its images, in their call.
        has_eigenvectors: whether `solve_eigenvectors` has run.
    """

    graph: CellGraph
    partitioner: Partitioner
    places: Sequence[int]
    has_eigenvectors: bool = False

    @property
    def cells(self) -> CellBatch:
        return self.graph.cells

    def solve_eigenvectors(self) -> None:
        """Solve now for those that the usual hard cut needs, if it needs any."""
        if (request := self.partitioner.eigenvectors(self.graph)) is not None:
            self.graph.tcut.rough_spectrum(request)
        self.has_eigenvectors = True

    def host_tasks(self, nested: bool = False) -> list[HostTask]:
        """The host work that cuts will need: building the trees, if they cut the hierarchy."""
        wanted = nested or self.partitioner.cuts_hierarchy
        return [each.tree for each in self.graph.agglomerations] if wanted else []

    @torch.no_grad()
    def counts(self, n_segments: int | None, detail: float | None = None) -> list[int]:
        """Each image's k: the given or the automatic one, and no more than its cells."""
        if n_segments is None:
            detail = detail or self.partitioner.options.detail
            wanted = self.partitioner.automatic_counts(self.graph, detail)
        else:
            wanted = [n_segments] * len(self.cells.images)
        return list(map(min, wanted, self.cells.n_cells))

    @torch.no_grad()
    def cell_labels(self, counts: Sequence[int], nested: bool = False) -> Tensor:
        """`(B, C)`, numbered by falling area."""
        own = self.partitioner
        partitioner = AgglomerativePartitioner(own.options) if nested else own
        labels = partitioner.cell_labels(self.graph, counts)
        return by_falling_area(labels, self.cells.areas, max(counts))

    def labels(self, counts: Sequence[int], nested: bool = False) -> Sequence[Tensor]:
        """Each image's `(H, W)` map, which autograd may use even if made in inference mode."""
        labels = self.cell_labels(counts, nested)
        with torch.inference_mode(False):
            return paint(labels, self.cells, -1)

    def soft(self, counts: Sequence[int], channels: int, temperature: float) -> Sequence[Tensor]:
        """Each image's `(channels, H, W)` memberships."""
        self.check_room_for_memberships(channels)
        points = self.partitioner.soft_embedding(self.graph, counts)
        table = memberships(
            points, self.cells.areas, self.cell_labels(counts), channels, temperature
        )
        return paint(table, self.cells, 0)

    def check_room_for_memberships(self, channels: int) -> None:
        needed = 4 * channels * sum(math.prod(shape) for shape in self.cells.shapes)
        if needed > max(free_bytes(self.cells.device), _ALWAYS_ALLOWED_BYTES):
            raise ValueError(
                f"memberships in {channels:,} segments would take {needed / 1e9:.0f} GB; "
                "pass a smaller n_segments or fewer markers, or use the hard cut"
            )
