"""Candidate objects: the nodes of two merge trees over an image's cells, and their ranking.

The first tree is the preset's own. The second merges by the grouping classifier from the start,
so it makes other mistakes, and holds objects that the first one lacks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...engine.threads import lazy
from ...engine.transfers import download
from ...partition.agglomeration import Cost, Regions
from ...partition.cell_geometry import PIXELS, CellGeometry, boxes_of, geometry_of
from ...partition.cell_graph import CellGraph
from ...partition.region_selection import RankedRegions, RegionSet, suppress_overlaps
from ...partition.region_tree import RegionTree
from ...partition.trees import Agglomeration, Tree
from ..base import ClassifierModule
from ..layers import HostPerceptron, sigmoid
from .merge_costs import grouping_cost
from .region_features import TreeNodes, border_features

# The ranker predicts this power of a region's IoU with an object. That puts a region that may fit
# well before one that surely fits a little.
IOU_POWER = 3


@dataclass(frozen=True, eq=False)
class Candidates:
    """One image's tables on the host. The trees and their features are computed at first use.

    Attributes:
        zoom: pixels of the image to one of the working copy.
        backbone_features: `(C, D)` means over the cells, if the model has pooled them.
    """

    agglomeration: Agglomeration
    geometry: CellGeometry
    zoom: float
    grouping: HostPerceptron
    ranker: HostPerceptron
    backbone_features: np.ndarray | None

    @property
    def cell_areas(self) -> np.ndarray:
        """The cells' areas, in pixels of the image."""
        return self.geometry.moments[:, PIXELS]

    @lazy
    def cells(self) -> Regions:
        """Each on its own. It is shared, and must not be merged."""
        return self.agglomeration.start()

    @lazy
    def preset_tree(self) -> RegionTree:
        return RegionTree.of(self.agglomeration.tree(), self.cells.pairs)

    @lazy
    def borders(self) -> np.ndarray:
        return border_features(self.cells, self.preset_tree)

    @lazy
    def preset_nodes(self) -> TreeNodes:
        return self._described(self.preset_tree)

    @lazy
    def nodes(self) -> list[TreeNodes]:
        """The nodes of the two trees."""
        cells = self.cells
        second = self.merged(cells.totals, cells.borders, grouping_cost(self.grouping, 0))
        return [self.preset_nodes, second]

    def merged(self, totals: np.ndarray, borders: np.ndarray, cost: Cost) -> TreeNodes:
        """The nodes of a further tree, from the tables that `cost` needs; see `Regions`."""
        regions = Regions(totals, self.cells.pairs, borders)
        regions.merge_down(cost, 1)
        return self._described(RegionTree.of(Tree(*regions.tree()), self.cells.pairs))

    def _described(self, tree: RegionTree) -> TreeNodes:
        is_preset_tree = tree is self.preset_tree
        return TreeNodes(
            tree, self.cells, self.borders, self.geometry.moments, self.zoom, is_preset_tree
        )

    def ranked(self, count: int) -> RankedRegions:
        """Up to `count` regions, without near-duplicates."""
        trees = [each.tree for each in self.nodes]
        scores = np.concatenate(
            [sigmoid(self.ranker(x.features).astype(float)) * x.is_connected for x in self.nodes]
        )
        boxes = boxes_of(np.concatenate([x.region_minima(self.geometry.extents) for x in trees]))
        areas = np.concatenate([x.region_sums(self.cell_areas[:, None])[:, 0] for x in trees])
        regions = RegionSet.of(trees)
        rows, scores = suppress_overlaps(regions, scores, boxes, self.cell_areas, count)
        return RankedRegions(
            regions.take(rows), scores ** (1 / IOU_POWER), areas[rows].astype(np.int64), boxes[rows]
        )


class RegionRanking(NamedTuple):
    """The `RegionModel` of `objects`, for one batch. `backbone_features` is `(B, C, D)`."""

    grouping_classifier: ClassifierModule
    ranker: ClassifierModule
    zooms: Sequence[float]
    backbone_features: Tensor | None = None

    def candidates(self, graph: CellGraph) -> list[Candidates]:
        cells, pooled = graph.cells, self.backbone_features
        features: Sequence[np.ndarray | None] = [None] * len(self.zooms)
        if pooled is not None:
            features = cells.split_cells(*download(cells.unpadded(pooled).half()))
        classifiers = self.grouping_classifier.on_host(), self.ranker.on_host()
        tables = graph.agglomerations, geometry_of(cells, graph.cell_map), self.zooms, features
        return [
            Candidates(agglomeration, geometry, zoom, *classifiers, own)
            for agglomeration, geometry, zoom, own in zip(*tables, strict=True)
        ]
