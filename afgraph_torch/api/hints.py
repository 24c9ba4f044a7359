"""The types in public signatures, for editors and type checkers."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypedDict, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .. import presets
from ..graphs.nodes import Graph, Selector
from ..images.checked import ImageLike
from ..models.custom import EdgeDetector

Array = Tensor | np.ndarray
Device = torch.device | str | None
Preset = presets.PresetName | str  # an editor offers the names, and a variable passes too

OneOrStack = ImageLike
"""A type checker cannot tell one image from a stack, and need not: either gives a tensor."""


class LazyList(Protocol):
    """A `Dataset` of images, a column of a table, or anything else with a length and items."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Any: ...


Many = Sequence[OneOrStack] | LazyList
Images = OneOrStack | Many
Items = Iterable[Any] | LazyList

Maps = Array | Sequence[Array]
"""What goes with the images, such as masks: one for each, in a stack or a list."""

Result = TypeVar("Result", Tensor, list[Tensor])
"""A tensor for one image or a stack, and a list for a list."""


class Overrides(TypedDict, total=False):
    """The keywords that change a preset: the fields of `Options`."""

    value_range: Literal["auto", "full"] | Sequence[float]
    bands: int | Sequence[int] | None
    transparency: presets.Transparency

    oversegmenter: presets.OversegmenterName
    mean_shift: Sequence[float]
    felzenszwalb: Literal["auto"] | Sequence[tuple[float, float, int]]
    working_pixels: int | None

    encoder: str | os.PathLike[str] | Callable[..., Any] | None

    adjacency: presets.AdjacencyName | EdgeDetector
    affinity_scale: float
    prune_adjacency: bool
    weights: str | os.PathLike[str] | Mapping[str, Tensor] | None
    backbone: nn.Module | str | os.PathLike[str] | None
    precision: presets.Precision
    selector: presets.SelectorName | Selector
    graph: presets.GraphName | Graph
    neighbours: int
    fusion: presets.Fusion
    kernel: presets.KernelName
    kernel_width: float
    kernel_offset: float
    kernel_degree: int
    alpha: float
    beta: float
    qp: presets.QPSolver

    pixel_weight: float
    taper: bool
    partition: presets.Partition
    kmeans: presets.KMeansSolver
    detail: float

    seed: int
    learnable: bool
    batch_size: int | None
    workers: int | None
