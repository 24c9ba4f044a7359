"""Fit the two judges: of touching superpixels, and of larger regions as they merge."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from ..cells.tables import Cells
from ..contour.borders import read_borders
from ..contour.layers import Perceptron, randomise
from ..contour.model import BoundaryModel
from ..contour.pairs import cues_and_traits, describe_pairs
from ..engine.transfers import download, upload
from ..graphs.scene import Scene
from ..partition.agglomeration import Cost, Regions
from ..partition.hierarchy import SECOND_ROUND
from ..partition.merge_costs import describe_merges
from .checkpoint import Checkpoint
from .descent import descend

Lesson = tuple[np.ndarray, np.ndarray, np.ndarray]  # features, shares apart, weights
Votes = list[csr_array]  # for each annotator, (cells, segments) pixel counts

_LEVELS = (SECOND_ROUND, 120, 70, 45, 30, 20, 14, 10, 7, 5, 3)


def count_votes(cells: Cells, truths: Tensor) -> Votes:
    votes = []
    for truth in truths.numpy():
        known = truth >= 0
        segments = np.unique(truth[known], return_inverse=True)[1]
        shape = (len(cells.areas), segments.max(initial=0) + 1)
        votes.append(
            csr_array((np.ones(len(segments)), (cells.pixels.numpy()[known], segments)), shape)
        )
    return votes


def describe_all_pairs(model: BoundaryModel, scene: Scene) -> list[tuple[np.ndarray, ...]]:
    """For each picture, what the pair judge is shown of its edges, and their lengths."""
    ends = np.cumsum([len(cells.edges) for cells in scene.cells.pictures])[:-1]
    cues, traits = cues_and_traits(read_borders(model.edges, scene), scene)
    tables = download(*describe_pairs(cues, traits, scene))
    return list(zip(*(np.split(table, ends) for table in tables), strict=True))


def pair_lesson(cells: Cells, votes: Votes, features: np.ndarray, lengths: np.ndarray) -> Lesson:
    """Every pair of touching superpixels in one picture, weighted by its border's length."""
    apart, known = share_apart(votes, cells.members.numpy(), cells.edges.numpy())
    return features, apart, known * lengths


def merge_lessons(regions: Regions, votes: Votes, cost: Cost) -> Iterator[Lesson]:
    """The pairs of regions that merging by `cost` meets on its way down."""
    for level in _LEVELS:
        regions.merge_down(cost, level)
        if len(regions.pairs):
            apart, known = share_apart(votes, regions.owners[:, None], regions.pairs)
            smaller = regions.totals[regions.pairs, 0].min(1)
            yield describe_merges(regions), apart, known * np.sqrt(smaller)


def fit_judge(
    judge: Perceptron,
    lessons: Sequence[Lesson],
    steps: int,
    seed: int,
    stage: str,
    checkpoint: Checkpoint,
    pace: float = 1.0,
) -> None:
    """Cross-entropy against the share of annotators who keep a pair apart.

    Args:
        pace: below 1, the judge goes on from its weights, that much more slowly.
    """
    if not any(weights.any() for *_, weights in lessons):
        raise ValueError("the pictures hold no labelled borders to learn from; use photographs")
    features, apart, weights = (np.concatenate(part) for part in zip(*lessons, strict=True))
    total, device = np.cumsum(weights, dtype=float), judge.head.weight.device
    if pace == 1:
        randomise(judge, torch.Generator().manual_seed(seed))

    def loss(step: int) -> Tensor:
        rows = np.searchsorted(total, total[-1] * np.random.default_rng([seed, step]).random(2048))
        return cross_entropy(judge(upload(features[rows], device)), upload(apart[rows], device))

    descend(judge, lambda left: map(loss, left), steps, stage, checkpoint, pace)


def share_apart(
    votes: Votes, owners: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of regions, the share of annotators whose main segment differs between them.

    `owners` is `(C, S)`: the regions that each cell is part of. Also returns whether any
    annotator labelled both.
    """
    cells = np.arange(len(owners)).repeat(owners.shape[1])
    membership = csr_array((np.ones(owners.size), (owners.ravel(), cells)))
    differs, known = np.zeros((2, len(pairs)), np.float32)
    for table in votes:
        counts = (membership @ table).toarray()
        main, both = counts.argmax(1)[pairs], counts.any(1)[pairs].all(1)
        differs += both & (main[:, 0] != main[:, 1])
        known += both
    return differs / known.clip(1), known > 0
