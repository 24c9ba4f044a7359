"""A preset as stages, each of which declares what it needs."""

import math
from dataclasses import dataclass, replace

from torch import nn

from ..features.encoder import Encoder
from ..graphs.nodes import Graph, Selector
from ..graphs.stage import AdjacencyStage
from ..images.tiles import is_worth_tiling
from ..partition.stage import Partitioner
from ..presets import Options
from ..superpixels.stage import Oversegmenter


@dataclass(frozen=True)
class Affinity:
    """The graphs that are fused: one of touching superpixels, and one of the selected nodes."""

    adjacency: AdjacencyStage
    selector: Selector
    graph: Graph | None


@dataclass(frozen=True)
class Pipeline:
    """The stages that take an image to its cells, to their fused graph, and to segments."""

    oversegmenter: Oversegmenter
    affinity: Affinity
    partitioner: Partitioner
    options: Options
    encoder: Encoder | None = None

    @property
    def works_in_tiles(self) -> bool:
        return self.oversegmenter.works_in_tiles and self.affinity.adjacency.works_in_tiles

    @property
    def has_network(self) -> bool:
        """Whether a network sees the image, so that the holes of a mask must be filled."""
        return self.affinity.adjacency.has_edge_network or self.encoder is not None

    def without_encoder(self) -> "Pipeline":
        return replace(self, encoder=None)

    def uses_tiles(self, size: tuple[int, int]) -> bool:
        """Tell whether an image of that size is worked in tiles, at its own resolution."""
        is_reduced = math.prod(size) > (self.options.working_pixels or math.inf)
        return self.works_in_tiles and is_worth_tiling(size) and not is_reduced

    def boundary_model_key(self) -> tuple[object, ...]:
        """The part of a cache key that tells boundary models apart, if the cells depend on one."""
        needs_model = self.oversegmenter.needs_boundary_maps
        return self.affinity.adjacency.cache_key() if needs_model else ()

    @property
    def must_fuse_at_once(self) -> bool:
        """Whether fusion cannot wait for the first cut, since a user could tell the difference.

        Their own function or a hook would run late, and a parameter could have changed by then.
        """
        selector, graph = self.affinity.selector, self.affinity.graph
        parts = [each for each in (selector, graph) if isinstance(each, nn.Module)]
        modules = [module for part in parts for module in part.modules()]
        return graph is not None and (
            callable(self.options.selector)
            or callable(self.options.graph)
            or any(each._forward_hooks or each._forward_pre_hooks for each in modules)
            or any(list(part.parameters()) for part in parts)
        )
