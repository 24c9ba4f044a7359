"""A preset as three stages, each of which declares what it needs."""

from dataclasses import dataclass

from torch import nn

from ..graphs.nodes import Graph, Selector
from ..graphs.stage import AdjacencyStage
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
    """From an image to its cells, to their fused graph, and to segments."""

    oversegmenter: Oversegmenter
    affinity: Affinity
    partitioner: Partitioner
    options: Options

    @property
    def works_in_tiles(self) -> bool:
        return self.oversegmenter.works_in_tiles and self.affinity.adjacency.works_in_tiles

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
