"""What the ranker learns from: the nodes of merge trees, and their best IoU with an object."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from ...engine.transfers import download
from ...intensity.mapping import as_float
from ...models.objects.model import ObjectModel
from ...models.objects.ranking import IOU_POWER, Candidates
from ...partition.region_overlaps import best_matches
from ...partition.solution import Solution
from ...pipeline.algorithm import solve
from ..region_labels import TrainingSamples
from ..trainer import Trainer
from .scenes import LabelledSet

_UNLABELLED_WEIGHT = 0.1  # of a node that lies mostly where unmarked objects may be
_SET_SIZE_POWER = 0.3  # a set weighs its number of nodes to this power, which favours small sets
_MAX_NODES = 20_000  # of one image, since the samples stay in memory


def ranker_samples(
    trainer: Trainer[ObjectModel], labelled: LabelledSet, limit: int
) -> list[TrainingSamples]:
    """Draw the ranker's samples from up to `limit` whole images of one set."""

    def read(index: int) -> Tensor:
        return as_float(labelled[index].rgb)

    def collect(solution: Solution) -> Sequence[tuple[np.ndarray, Candidates]]:
        maps = download(*solution.cells.pixels)
        return list(zip(maps, solution.graph.candidates(), strict=True))

    def finish(index: int, result: tuple[np.ndarray, Candidates]) -> TrainingSamples:
        labels = labelled[index].truths[0].numpy()
        return _samples_of(*result, labels, first_object=2 if labelled.kind == "complete" else 1)

    indices = np.linspace(0, len(labelled) - 1, min(limit, len(labelled))).astype(int).tolist()
    samples = trainer.run_pipeline("regions", indices, read, solve, collect, finish)
    scale = sum(each.weights.sum() for each in samples) ** (_SET_SIZE_POWER - 1)
    return [each._replace(weights=each.weights * scale) for each in samples]


def _samples_of(
    pixels: np.ndarray, candidates: Candidates, labels: np.ndarray, first_object: int
) -> TrainingSamples:
    """Label 0 is unlabelled. Any other under `first_object` is the background."""
    counts = csr_array((np.ones(pixels.size), (pixels.ravel(), labels.ravel())))
    parts = []
    for nodes in candidates.nodes:
        areas, unlabelled = nodes.tree.region_sums(
            np.column_stack([candidates.cell_areas, counts[:, [0]].toarray()])
        ).T
        ious, _ = best_matches(nodes.tree, counts[:, first_object:], areas)
        weights = np.where(unlabelled > areas / 2, _UNLABELLED_WEIGHT, 1)
        parts.append((nodes.features, (ious**IOU_POWER).astype(np.float32), weights))
    features, targets, weights = map(np.concatenate, zip(*parts, strict=True))
    rows = slice(None, None, -(-len(targets) // _MAX_NODES))
    return TrainingSamples(features[rows].copy(), targets[rows], weights[rows])
