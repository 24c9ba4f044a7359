"""What the boundary models share: an edge network, merge classifiers and a file of weights."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor, nn

from ..engine.transfers import download
from ..graphs.adjacency import FLOOR
from ..graphs.stage import AdjacencyStage, BoundaryMaps, BoundaryStatistics, ImageBatch
from ..images.checked import CheckedImage
from ..images.working import Crop
from ..io.npz import read_archive, write_archive
from ..linalg.grouping import group_sums
from ..presets import Options
from ..superpixels.batch import CellBatch
from .borders import EdgeNetwork, pool_maps, predict_maps
from .layers import HostPerceptron, Perceptron

WEIGHTS_VERSION = 1

# An edge has weight 1 at these odds against a boundary and this border length, in pixels.
_UNIT_ODDS, _UNIT_LENGTH = 20, 20
_MAX_ODDS, _ODDS_POWER = 2, 1.5  # in those units; all four were chosen on training images


class ClassifierModule(Protocol):
    """A module that can copy itself to the host, where merging is done."""

    def on_host(self) -> HostPerceptron: ...


class BoundaryModel(AdjacencyStage):
    """An adjacency stage that pools an edge network's maps along the borders between cells."""

    has_edge_network = True
    edges: EdgeNetwork

    def predict(
        self, images: Sequence[CheckedImage], crops: Sequence[Crop], dtype: torch.dtype
    ) -> list[BoundaryMaps]:
        return predict_maps(self.edges, images, crops, dtype)

    def statistics(self, batch: ImageBatch) -> BoundaryStatistics:
        """The network runs only if an earlier stage has not run it."""
        if batch.statistics is not None:
            return batch.statistics
        maps = batch.boundary_maps or self.predict(batch.images, batch.crops, batch.cells.dtype)
        return pool_maps(maps, batch.crops, batch.cells)

    def cache_key(self) -> tuple[object, ...]:
        digest = hashlib.sha256()
        assert isinstance(self.edges, nn.Module)
        for array in download(*self.edges.state_dict().values()):
            digest.update(array.tobytes())
        return type(self.edges).__name__, digest.hexdigest()


class WrappedModel(BoundaryModel):
    """A stage with the weights of another `model`, which adds features to that one's graphs."""

    works_in_tiles = True

    def __init__(self, model: BoundaryModel) -> None:
        super().__init__()
        self.model, self.is_small_island = model, model.is_small_island

    def cache_key(self) -> tuple[object, ...]:
        return self.model.cache_key()


class FittedModel(BoundaryModel):
    """A built-in boundary model. It starts with zero weights; see `load`.

    The names of its submodules are the keys of its `state_dict` and of its files.

    Attributes:
        shipped_weights: the file that it loads by default.
    """

    shipped_weights: ClassVar[Path]

    @classmethod
    def untrained(cls, options: Options) -> Self:
        raise NotImplementedError

    @classmethod
    def fitted(cls, options: Options) -> Self:
        if options.weights is None and options.has_own_backbone:
            raise ValueError("a backbone of your own needs its own weights, from `afgraph fit`")
        if isinstance(options.weights, Mapping):
            return cls.untrained(options).take(options.weights)
        return cls.untrained(options).load(options.weights or cls.shipped_weights)

    def take(self, state: Mapping[str, Any]) -> Self:
        """Copy the weights from the `state_dict` of an `AFGraph`, or of a model that holds one."""
        last = next(name for name in reversed(self.state_dict()) if name.startswith("merges."))
        starts = [name.removesuffix(last) for name in state if name.endswith(last)]
        expected = "weights must be the state_dict of one model with this preset and backbone"
        if len(starts) != 1:
            raise ValueError(f"{expected}, but it holds {len(starts)} boundary models")
        own = {x.removeprefix(starts[0]): y for x, y in state.items() if x.startswith(starts[0])}
        try:
            self.load_state_dict({name: torch.as_tensor(each) for name, each in own.items()})
        except RuntimeError as error:
            raise ValueError(f"{expected}: {' '.join(str(error).split())[:300]}") from None
        return self

    @property
    def classifiers(self) -> list[Perceptron]:
        """The classifiers that the hierarchy merges by."""
        raise NotImplementedError

    def set_learnable(self, learnable: bool) -> None:
        self.requires_grad_(learnable)
        for classifier in self.classifiers:  # they make only discrete choices
            classifier.requires_grad_(False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """A versioned `.npz` archive of float16 arrays."""
        arrays = {name: each.cpu().half().numpy() for name, each in self.state_dict().items()}
        write_archive(path, WEIGHTS_VERSION, arrays)

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote."""
        expected = "a file from `afgraph fit` for this preset and backbone"
        with read_archive(path, WEIGHTS_VERSION, expected) as archive:
            names = (name for name in self.state_dict() if name in archive)
            self.load_state_dict({name: torch.tensor(archive[name]) for name in names})
        return self


def edge_weights_from(logits: Tensor, lengths: Tensor) -> Tensor:
    """A weight that grows with the border's length, and with the odds against a boundary."""
    odds = torch.exp(-logits.clamp(min=-20)) / _UNIT_ODDS + 1e-12  # both bounds keep slopes finite
    saturated = 1 / (1 / _MAX_ODDS + 1 / odds)
    return saturated**_ODDS_POWER * lengths / _UNIT_LENGTH + FLOOR


def scale_means(columns: list[Tensor], cells: CellBatch) -> tuple[Tensor, ...]:
    """Give each pair the mean of each `(M, 1)` column over all the pairs of its scale."""
    scales = cells.node_scales[cells.edges[0]]
    table = torch.cat([*columns, torch.ones_like(columns[0])], 1)
    totals = group_sums(table, scales, len(cells.scale_sizes))
    *sums, count = totals.index_select(0, scales).split(1, 1)
    return tuple(each / count for each in sums)
