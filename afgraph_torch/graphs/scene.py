"""What an adjacency graph is given, and what it gives back. Learned or not, all are alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ..cells.batch import CellBatch
from ..images.picture import Picture
from ..images.working import Window
from .nodes import Nodes

LOGIT_SPREAD = 3  # logits are divided by it, to be of about unit spread
_LIKE_A_MODEL = 4.5  # odds against a boundary between equal colours; chosen on training pictures

Judge = Callable[[np.ndarray], np.ndarray]
"""Descriptions of pairs of regions, to logits of a true boundary between them. On the host."""


class View(NamedTuple):
    """What an edge network sees in one picture. The maps may reach beyond its working copy.

    Attributes:
        along: `(D, h, w)` to average along borders. An edge's probability and logit come first.
        appearance: at a quarter of that size.
        size: of the working copy.
    """

    along: Tensor
    appearance: Tensor
    size: tuple[int, int]

    @property
    def relief(self) -> Tensor:
        return self.along[1, : self.size[0], : self.size[1]].detach() * LOGIT_SPREAD


class Readings(NamedTuple):
    """What the edge network saw.

    Attributes:
        borders: `(E, F)` means along each border: edge probability and logit, then slopes.
        cells: `(B, C, 1 + D)` means over each cell: edge probability, then appearance.
    """

    borders: Tensor
    cells: Tensor


class Scene(NamedTuple):
    """A batch of pictures on the device, at every grain.

    Attributes:
        windows: how each picture becomes its working copy.
        colours: `(B, C, 3)` Lab of the cells.
        features_given: whether `nodes` hold the user's features, and not colours.
        views: the edge network's, if the cells were made from them.
        readings: in their place, if the picture was worked in tiles.
    """

    pictures: Sequence[Picture]
    windows: Sequence[Window]
    cells: CellBatch
    colours: Tensor
    nodes: Nodes
    features_given: bool = False
    views: Sequence[View] | None = None
    readings: Readings | None = None


class JudgeSource(Protocol):
    """A module that can copy itself to the host, as a `Judge`."""

    def on_host(self) -> Judge: ...


class Evidence(NamedTuple):
    """Signs of a boundary for the hierarchy to merge by. Merging is discrete: no gradients.

    Attributes:
        probabilities: `(M,)` of a true boundary between each two touching superpixels.
        cues: `(E, F)` further means along each border between cells.
        traits: `(B, C, D)` means over each cell.
        judge: weighs those for larger regions.
        threshold: the strength of merge at which to stop, if no k is given.
        grouper: a second judge, for whole things. With one, merging needs no eigenvectors.
        zooms: for that judge, each picture's pixels to one of its working copy.
    """

    probabilities: Tensor
    cues: Tensor | None = None
    traits: Tensor | None = None
    judge: JudgeSource | None = None
    threshold: Tensor | float | None = None
    grouper: JudgeSource | None = None
    zooms: Sequence[float] = ()


class Ties(NamedTuple):
    """The `(M,)` weights of touching superpixels, in the order of `cells.edges`, and why.

    Attributes:
        apart: `(M,)` probabilities of a boundary, with gradients, on a boundary model's scale.
    """

    weights: Tensor
    evidence: Evidence
    apart: Tensor

    @classmethod
    def plain(cls, weights: Tensor) -> "Ties":
        """Without a boundary model, a weak tie is the only sign of a boundary."""
        apart = 1 / (1 + _LIKE_A_MODEL * (weights + 1e-9) ** (1 / 3))
        return cls(weights, Evidence((1 - weights.detach()).clamp(min=0.01)), apart)


Adjacency = Callable[[Scene], Ties]
