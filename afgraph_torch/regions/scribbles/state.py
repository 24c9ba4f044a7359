"""A fitted pixel classifier: from a solved batch to its cells' classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...api.model import AFGraph, with_options
from ...engine.precision import full_precision
from ...engine.transfers import upload
from ...graphs.stage import FeatureGroup
from ...linalg.sparse import SparseMatrix
from ...partition.cell_graph import CellGraph
from ...presets import Options, ScaledOptions
from ..learners import LearnedState, decoded_about, encoded_about

# Chosen on training images.
_SMOOTHING, _STEPS, _MAX_ODDS = 12.0, 20, 30.0


class CellTables(NamedTuple):
    """What a classifier reads of a batch, with its n cells image after image.

    Attributes:
        features: `(n, D)`.
        groups: of those columns, in order.
        areas: `(n,)` in pixels.
        links: `(n, n)` weights between touching cells, which are low across a boundary.
    """

    features: Tensor
    groups: Sequence[FeatureGroup]
    areas: Tensor
    links: SparseMatrix

    @classmethod
    def of(cls, graph: CellGraph) -> "CellTables":
        cells, groups = graph.cells, graph.adjacency.cell_features
        features = cells.unpadded(torch.cat([each for _, each in groups], 2)).float()
        apart = cells.border_means(graph.adjacency.boundary_probability).float()
        weights = _SMOOTHING * cells.borders[:, 2] * (1 - apart) / (apart + (1 - apart) / _MAX_ODDS)
        starts = np.cumsum(cells.n_cells) - cells.n_cells
        pairs = cells.borders[:, :2].T + cells.repeated(starts, [x.borders for x in cells.images])
        links = SparseMatrix.from_entries(
            pairs.flatten(), pairs.flip(0).flatten(), weights.repeat(2), len(features)
        )
        return cls(
            features, [group for group, _ in groups], cells.unpadded(cells.areas).float(), links
        )

    def probabilities(self, coefficients: Tensor) -> Tensor:
        """Classify the cells by `(D + 1, K)` coefficients, and smooth that among neighbours.

        The smoothing is a fixed number of Jacobi steps, so its cost grows only with the cells.
        """
        with full_precision(self.features.device):
            own = torch.addmm(coefficients[-1], self.features, coefficients[:-1]).softmax(1)
        areas, smooth = self.areas[:, None], own
        totals = areas + self.links.row_sums()[:, None]
        for _ in range(_STEPS):
            smooth = (self.links @ smooth).addcmul_(own, areas).div_(totals)
        return smooth


@dataclass(frozen=True, eq=False)
class ClassifierState(LearnedState):
    """A logistic regression on the cells' features.

    Attributes:
        coefficients: `(D + 1, K)`, with the biases last.
        values: each class's value in the scribbles, rising.
        held_out: the share of pixels right on strokes that were left out, and how many those are.
        scaling: the `SharedScaling` in which it reads all images, encoded.
    """

    coefficients: np.ndarray
    values: tuple[int, ...]
    class_names: tuple[str, ...]
    held_out: tuple[float, int]
    scaling: str
    options: dict[str, Any]
    network: str
    encoder: str
    examples: str = ""

    noun = "classifier"
    description = "the file of a PixelClassifier"
    latest_version = 1

    def arrays(self) -> dict[str, np.ndarray]:
        about = {name: value for name, value in vars(self).items() if name != "coefficients"}
        return {"coefficients": self.coefficients} | encoded_about(about)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "ClassifierState":
        about = decoded_about(arrays)
        for name in ("values", "class_names", "held_out"):
            about[name] = tuple(about[name])
        return cls(arrays["coefficients"], **about)

    def probabilities(self, tables: CellTables) -> Tensor:
        """Return the `(n, K)` probabilities of a batch's cells."""
        if tables.features.shape[1] + 1 != len(self.coefficients):
            raise ValueError("the image has other bands than the classifier was fitted on")
        return tables.probabilities(upload(self.coefficients, tables.features.device))

    def values_of(self, probabilities: Tensor) -> Tensor:
        """Pick the value of the likeliest class in each row."""
        return upload(self.values, probabilities.device)[probabilities.argmax(-1)]


def for_classifying(model: AFGraph, scaling: str = "", **changes: Any) -> AFGraph:
    """Copy a model, with a stage that gives the features, and with one scaling for all images."""
    twin = with_options(model)
    assert model.adjacency is not None
    twin.adjacency = model.adjacency.with_pixel_features()
    twin.options = scaled_options(model.options, scaling, **changes)
    return twin


def scaled_options(options: Options, scaling: str, **changes: Any) -> ScaledOptions:
    changes["shared_scaling"] = scaling
    return ScaledOptions(**vars(options) | changes)
