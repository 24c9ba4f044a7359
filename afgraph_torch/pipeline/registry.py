"""From the names in `Options` to the stages that they stand for."""

from collections.abc import Callable

from ..features.encoder import Encoder
from ..graphs.adjacency import GaussianAdjacency, NoAdjacency, ReconstructionAdjacency
from ..graphs.cosine import CosineAdjacency
from ..graphs.nodes import Graph, Selector
from ..graphs.stage import AdjacencyStage
from ..graphs.texture import TextureAdjacency
from ..models.custom import CustomBoundaryModel
from ..models.registry import MODELS
from ..partition.stage import AgglomerativePartitioner, Partitioner, SpectralPartitioner
from ..presets import AdjacencyName, Options, OversegmenterName, Partition
from ..superpixels import stage as superpixels
from .stages import Affinity, Pipeline

OVERSEGMENTERS: dict[OversegmenterName, Callable[[Options], superpixels.Oversegmenter]] = {
    "paper": superpixels.PaperSuperpixels,
    "parallel": superpixels.ParallelSuperpixels,
    "parallel-fine": superpixels.FineParallelSuperpixels,
    "watershed": superpixels.Watershed,
}
ADJACENCIES: dict[AdjacencyName, Callable[[Options], AdjacencyStage]] = {
    "gaussian": lambda options: GaussianAdjacency(options.affinity_scale),
    "texture": lambda options: TextureAdjacency(options.affinity_scale),
    "reconstruction": lambda _: ReconstructionAdjacency(),
    "cosine": lambda options: CosineAdjacency(options.affinity_scale),
    **{name: model.fitted for name, model in MODELS.items()},
}
PARTITIONERS: dict[Partition, Callable[[Options], Partitioner]] = {
    "kmeans": SpectralPartitioner,
    "hierarchy": AgglomerativePartitioner,
}


def make_encoder(options: Options) -> Encoder | None:
    source = options.encoder
    return None if source is None else Encoder(source, options.precision == "half")


def make_adjacency(options: Options) -> AdjacencyStage | None:
    given = options.adjacency
    if given is None:
        return None
    stage = ADJACENCIES[given](options) if isinstance(given, str) else CustomBoundaryModel(given)
    stage.set_learnable(options.learnable)
    return stage


def make_partitioner(options: Options) -> Partitioner:
    return PARTITIONERS[options.partition](options)


def make_pipeline(
    options: Options,
    adjacency: AdjacencyStage | None,
    selector: Selector,
    graph: Graph | None,
    encoder: Encoder | None = None,
) -> Pipeline:
    """The stages that may have parameters are given, since a module of the caller's owns them."""
    affinity = Affinity(NoAdjacency() if adjacency is None else adjacency, selector, graph)
    oversegmenter = OVERSEGMENTERS[options.oversegmenter](options)
    return Pipeline(oversegmenter, affinity, make_partitioner(options), options, encoder)
