"""A fitted finder on the host: from an image's tables to its objects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...models.layers import HostPerceptron, sigmoid
from ...models.objects.ranking import Candidates
from ...partition.region_selection import disjoint_regions
from .features import (
    N_PLAIN_FEATURES,
    DescribedRegions,
    Foreground,
    border_features,
    cell_features,
    describe_regions,
)
from .logistic import logits

THRESHOLD = 0.4  # of the estimated IoU; chosen on the validation sets of the benchmark

# The region network has never seen background with a closed outline, unless the examples hold
# some, and takes it for an object. So the cell classifiers' probability caps a region's score.
_LOWEST_CAP, _CAP_SLOPE = 0.05, 3


class FoundObjects(NamedTuple):
    """N objects of one image, by falling score.

    Attributes:
        labels: `(C,)` each cell's object from 1, or 0.
        scores, classes, areas: `(N,)`.
    """

    labels: np.ndarray
    scores: np.ndarray
    classes: np.ndarray
    areas: np.ndarray

    def keeping(self, kept: np.ndarray) -> "FoundObjects":
        """Keep the objects for which `(N,)` `kept` is True, and number them again."""
        numbers = np.append(0, kept.cumsum() * kept).astype(np.int32)
        return FoundObjects(numbers[self.labels], *(each[kept] for each in self[1:]))


@dataclass(frozen=True, eq=False)
class ObjectScorer:
    """Four classifiers, each of which uses the results of those before it.

    Attributes:
        cells, plain_cells: `(D + 1, K)` logistic coefficients: whether a cell lies in each class.
        borders: likewise, whether a border is part of an object's outline.
        ranker: that of the preset, whose score is one of a region's features.
        regions: from those features to the logit of the region's IoU with an object.
        classes: `(F + K + 1, K)` logistic coefficients of an object's class.
    """

    cells: np.ndarray
    plain_cells: np.ndarray
    borders: np.ndarray
    ranker: HostPerceptron
    regions: HostPerceptron
    classes: np.ndarray

    def find(self, candidates: Candidates, threshold: float) -> FoundObjects:
        features = cell_features(candidates)
        foreground = Foreground(
            logits(self.cells, features), logits(self.plain_cells, features[:, :N_PLAIN_FEATURES])
        )
        outlines = sigmoid(logits(self.borders, border_features(candidates, foreground)))
        described = describe_regions(candidates, foreground, outlines, self.ranker)
        labels, rows, scores = choose_objects(candidates, described, self.regions, threshold)
        classes = logits(self.classes, described.class_features(rows)).argmax(1)
        areas = np.bincount(labels, candidates.cell_areas, len(rows) + 1)[1:].astype(np.int64)
        return FoundObjects(labels, scores, classes, areas)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = dict(vars(self))
        for name in ("ranker", "regions"):
            arrays |= {f"{name}.{n}": each for n, each in enumerate(arrays.pop(name).weights)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "ObjectScorer":
        ranker, regions = (
            HostPerceptron([arrays[f"{name}.{n}"] for n in range(HostPerceptron.N_ARRAYS)])
            for name in ("ranker", "regions")
        )
        linear = arrays["cells"], arrays["plain_cells"], arrays["borders"]
        return cls(*linear, ranker, regions, arrays["classes"])


def choose_objects(
    candidates: Candidates, described: DescribedRegions, network: HostPerceptron, threshold: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells' labels; and each object's row among the regions, and its score."""
    is_connected = np.concatenate([each.is_connected for each in described.nodes])
    caps = _LOWEST_CAP + _CAP_SLOPE * described.foreground
    scores = np.minimum(sigmoid(network(described.features)), caps) * is_connected
    labels, rows = disjoint_regions(described.regions, scores, candidates.cell_areas, threshold)
    return labels, rows, scores[rows]
