"""The adjacency stage of a pipeline: what it is given, what it declares, and what it returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from ..features.stage import ColourAndTexture, FeatureStage
from ..images.checked import CheckedImage
from ..images.working import Crop
from ..superpixels.batch import CellBatch
from ..superpixels.islands import IslandRule, smaller_than_a_superpixel
from .nodes import Nodes

LOGIT_SCALE = 3  # logits are divided by it, to have a standard deviation of about 1

_ODDS_AT_FULL_WEIGHT = 4.5  # against a boundary between equal colours; chosen on training images
_MIN_DISSIMILARITY = 0.01


class BoundaryMaps(NamedTuple):
    """What an edge network predicts for one image. The maps may reach beyond its working copy.

    Attributes:
        edges: `(F, h, w)` maps to average along borders. The first two are the boundary
            probability, and its logit over `LOGIT_SCALE`.
        appearance: `(D, h / 4, w / 4)` embedding, which is alike within a region.
        size: of the working copy.
    """

    edges: Tensor
    appearance: Tensor
    size: tuple[int, int]

    @property
    def relief(self) -> Tensor:
        """The `(h, w)` logits, for a watershed."""
        return self.edges[1, : self.size[0], : self.size[1]].detach() * LOGIT_SCALE


class BoundaryStatistics(NamedTuple):
    """`BoundaryMaps`, pooled.

    Attributes:
        borders: `(E, F)` means of the edge maps along each border between cells.
        cells: `(B, C, 1 + D)` means over each cell: boundary probability, then appearance.
    """

    borders: Tensor
    cells: Tensor


class ImageBatch(NamedTuple):
    """A batch of images on the device, as pixels, cells and superpixels.

    Attributes:
        crops: how each image becomes its working copy.
        colours: `(B, C, 3)` Lab of the cells.
        features_given: whether `nodes` hold an encoder's or the user's features, and not colours.
        boundary_maps: the edge network's, if it has run already to make the cells.
        statistics: those maps pooled, if the cells were stitched from tiles.
        encoded: `(B, C, D)` the cells' mean tokens, if the pipeline has an encoder.
    """

    images: Sequence[CheckedImage]
    crops: Sequence[Crop]
    cells: CellBatch
    colours: Tensor
    nodes: Nodes
    features_given: bool = False
    boundary_maps: Sequence[BoundaryMaps] | None = None
    statistics: BoundaryStatistics | None = None
    encoded: Tensor | None = None


class MergeCriterion(Protocol):
    """How a batch's cells merge into a hierarchy. Merging is discrete, and has no gradients."""

    @property
    def threshold(self) -> Tensor | float | None:
        """The merge strength at which the automatic cut stops. None leaves k to the eigengaps."""

    @property
    def eigenvectors(self) -> Any:
        """The `EigenRequest` for the spectral embedding that it merges by, if it uses one."""

    def start(self, cells: CellBatch, embedding: Tensor | None) -> Sequence[Any]:
        """An `Agglomeration` for each image, on the host. `embedding` is `(B, C, K)`."""


class RegionModel(Protocol):
    """How the regions of a batch's hierarchy are described and ranked as objects."""

    def candidates(self, graph: Any) -> Sequence[Any]:
        """Bring each image's `Candidates` of a batch's `CellGraph` to the host."""


class FeatureGroup(NamedTuple):
    """Some columns of the features that a classifier reads.

    Attributes:
        weight: the group's standard deviation after scaling.
        is_measured: whether they are the image's own values, which no context changes.
    """

    width: int
    weight: float
    is_measured: bool = False


class AdjacencyGraph(NamedTuple):
    """`(M,)` values for the pairs of touching superpixels, in the order of `cells.edges`.

    Attributes:
        weights: of the graph's edges.
        boundary_probability: with gradients, and on a boundary model's scale; for `refine`.
        dissimilarity: in (0, 1], without gradients; for a hierarchy that has no `criterion`.
        criterion: the boundary model's own way to merge, if it has one.
        region_model: likewise, its way to rank regions.
        max_gap: if set, the automatic k counts the eigenvalues that are within it of 1.
        cell_features: for a classifier, each group of columns with its `(B, C, D)` values.
    """

    weights: Tensor
    boundary_probability: Tensor
    dissimilarity: Tensor
    criterion: MergeCriterion | None = None
    region_model: RegionModel | None = None
    max_gap: float | None = None
    cell_features: Sequence[tuple[FeatureGroup, Tensor]] = ()

    @classmethod
    def from_weights(cls, weights: Tensor) -> "AdjacencyGraph":
        """Build the graph from its weights alone.

        Without a boundary model, a low weight is the only indication of a boundary.
        """
        probability = 1 / (1 + _ODDS_AT_FULL_WEIGHT * (weights + 1e-9) ** (1 / 3))
        return cls(weights, probability, (1 - weights.detach()).clamp(min=_MIN_DISSIMILARITY))


class AdjacencyStage(nn.Module):
    """Weighs the pairs of touching superpixels. A subclass overrides what it needs otherwise.

    Attributes:
        has_edge_network: whether it implements `predict`. A mask's holes are then filled for it.
        works_in_tiles: whether it depends only on nearby pixels, at the image's own resolution.
        ranks_regions: whether its graphs have a `region_model`.
        is_small_island: which islands of a mask are too small to be segments.
    """

    has_edge_network = False
    works_in_tiles = False
    ranks_regions = False
    is_small_island: IslandRule = staticmethod(smaller_than_a_superpixel)

    def forward(self, batch: ImageBatch) -> AdjacencyGraph:
        raise NotImplementedError

    def predict(
        self, images: Sequence[CheckedImage], crops: Sequence[Crop], dtype: torch.dtype
    ) -> list[BoundaryMaps]:
        """Run the edge network on the images' working copies."""
        raise NotImplementedError

    def cache_key(self) -> tuple[object, ...]:
        """Everything besides the image that shapes the result of `predict`."""
        raise NotImplementedError

    def feature_stages(self) -> list[FeatureStage]:
        """List the ways in which it can describe segments, with the one for new classes first."""
        return [ColourAndTexture()]

    def with_backbone_features(self) -> "AdjacencyStage":
        """Return a stage with the same results, whose regions also have what a finder needs."""
        raise ValueError(
            "finding objects by example needs the boundary model of the preset 'objects'"
        )

    def with_pixel_features(self) -> "AdjacencyStage":
        """Return a stage whose graphs have `cell_features`."""
        raise ValueError("classes from scribbles need the boundary model of the preset 'objects'")

    def set_learnable(self, learnable: bool) -> None:
        self.requires_grad_(learnable)
