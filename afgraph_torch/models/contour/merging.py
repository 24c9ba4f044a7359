"""The hierarchy of `contour` and `deep`: a spectral round, and then the merge classifier's."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.jit import kernel
from ...kernels.perceptron import Layers, perceptron_logits
from ...partition.agglomeration import (
    CompiledCost,
    Cost,
    MergeState,
    Regions,
    Schedule,
    is_merged,
    sweep,
)
from ...partition.spectral_merging import (
    AFTER_EMBEDDING,
    AREA,
    EMBEDDING,
    LENGTH,
    PROBABILITY,
    merge_spectrally,
    regions_on_host,
    spectral_distances,
    squared_mean_distances,
    ward_weight,
)
from ...partition.tcut import EigenRequest
from ...partition.trees import Agglomeration
from ...superpixels.batch import CellBatch
from ..base import ClassifierModule
from ..layers import HostPerceptron

SECOND_ROUND = 200  # regions left when the classifier takes over
_FIRST_ROUND_SHARE = 0.1  # of the range of strengths, which the first round is squeezed into

# The columns of a region's totals that follow the embedding.
LAB = AFTER_EMBEDDING
EDGE_DENSITY, APPEARANCE = LAB + 3, LAB + 4
N_CUES = 6  # the columns of a border's sums that follow its probability

# The terms that are added to the classifier's logit, as weights: the log spectral distance, the log
# size of the pair, and a constant. They were chosen on BSDS500.
_SPECTRAL_WEIGHT, _SIZE_WEIGHT, _OFFSET = 0.5, 0.45, 2.9


class LearnedMerging(NamedTuple):
    """The `MergeCriterion` of `contour` and `deep`.

    Attributes:
        probabilities: `(M,)` of a true boundary between each two touching superpixels.
        cues: `(E, 6)` further means along each border between cells.
        cell_features: `(B, C, D)` means over each cell.
    """

    probabilities: Tensor
    cues: Tensor
    cell_features: Tensor
    classifier: ClassifierModule
    threshold: Tensor | float
    eigenvectors: EigenRequest

    def start(self, cells: CellBatch, embedding: Tensor | None) -> list[Agglomeration]:
        assert embedding is not None
        features = torch.cat([embedding, self.cell_features], -1)
        cues = torch.cat([cells.border_means(self.probabilities)[:, None], self.cues], 1)
        starts = regions_on_host(cells, features, cues)
        rounds = [
            partial(merge_spectrally, count=SECOND_ROUND),
            partial(second_round, self.classifier.on_host()),
        ]
        return [Agglomeration(start, rounds) for start in starts]


def second_round(classifier: HostPerceptron, regions: Regions) -> None:
    """Merge the rest by the classifier. All these merges rank above the first round's."""
    regions.lower(_FIRST_ROUND_SHARE)
    regions.merge_down(learned_cost(classifier), 1)


class MergeFeatures(NamedTuple):
    """The merge classifier's input for two regions: the column at which each group starts.

    Of a pair, the smaller region's value is first. The offsets and factors in `_describe` bring
    each feature to a mean of about 0 and a standard deviation of about 1 on BSDS500. Fitted weights
    depend on them.
    """

    border_means: int = 0  # of the probability of a true boundary, and of the six cues
    log_length: int = 7
    log_areas: int = 8
    shares_of_perimeters: int = 10
    outline_probabilities: int = 12
    log_lab_distances: int = 14
    edge_density: int = 17
    log_embedding_distance: int = 19
    log_appearance_distance: int = 20
    log_compactness: int = 21
    image_edge_density: int = 23
    total: int = 24


_AT = MergeFeatures()
N_MERGE_FEATURES = _AT.total


def learned_cost(classifier: HostPerceptron) -> Cost:
    """The classifier's logit of a true boundary, plus terms for size and for spectral distance.

    The latter is needed since greedy merging seeks out the classifier's rare mistakes.
    """
    return CompiledCost(_strengths, _sweeps, (classifier.layers,))


def describe_merges(regions: Regions) -> np.ndarray:
    """`(E, 24)` float32; see `MergeFeatures`."""
    return _describe(regions.totals, regions.pairs, regions.borders)


@kernel
def _sweeps(state: MergeState, schedule: Schedule, classifier: Layers) -> MergeState:
    while not is_merged(state, schedule):
        state = sweep(state, schedule, _strengths(state, classifier))
    return state


@kernel
def _strengths(state: MergeState, classifier: Layers) -> np.ndarray:
    totals, pairs, borders = state.totals, state.pairs, state.borders
    merge_logits = perceptron_logits(classifier, _describe(totals, pairs, borders))
    strengths = spectral_distances(totals, pairs, borders)
    for e in range(len(pairs)):
        size = np.log(ward_weight(totals, pairs[e, 0], pairs[e, 1]))
        spectral = np.log(strengths[e] + 1e-9)
        logit = merge_logits[e] + _SPECTRAL_WEIGHT * spectral + _SIZE_WEIGHT * size + _OFFSET
        strengths[e] = 1 / (1 + np.exp(-logit / 2))
    return strengths


@kernel
def _describe(totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray) -> np.ndarray:
    perimeters, outlines = np.zeros(len(totals)), np.zeros(len(totals))
    for e in range(len(pairs)):
        for side in range(2):
            perimeters[pairs[e, side]] += borders[e, LENGTH]
            outlines[pairs[e, side]] += borders[e, PROBABILITY]
    areas = totals[:, AREA]
    log_areas, log_compactness = np.log(areas), np.log(perimeters**2 / areas)
    embedding_distances = squared_mean_distances(totals, pairs, EMBEDDING, LAB)
    appearance_distances = squared_mean_distances(totals, pairs, APPEARANCE, totals.shape[1])

    out = np.empty((len(pairs), _AT.total), np.float32)
    out[:, _AT.image_edge_density] = 10 * totals[:, EDGE_DENSITY].sum() - 1
    for e in range(len(pairs)):
        one, other, length = pairs[e, 0], pairs[e, 1], borders[e, LENGTH]
        one, other = (other, one) if areas[one] > areas[other] else (one, other)
        for cue in range(1 + N_CUES):
            out[e, _AT.border_means + cue] = borders[e, PROBABILITY + cue] / length
        out[e, _AT.log_length] = np.log(length) - 4
        for side, region in enumerate((one, other)):
            out[e, _AT.log_areas + side] = (log_areas[region] + 5) / 2
            out[e, _AT.shares_of_perimeters + side] = 3 * length / perimeters[region]
            out[e, _AT.outline_probabilities + side] = 3 * outlines[region] / perimeters[region] - 1
            out[e, _AT.edge_density + side] = 10 * totals[region, EDGE_DENSITY] / areas[region] - 1
            out[e, _AT.log_compactness + side] = log_compactness[region] - 15.5
        for c in range(3):
            gap = totals[one, LAB + c] / areas[one] - totals[other, LAB + c] / areas[other]
            out[e, _AT.log_lab_distances + c] = np.log1p(abs(gap)) - 1.5
        out[e, _AT.log_embedding_distance] = np.log(embedding_distances[e] + 1e-3) / 2 - 2
        out[e, _AT.log_appearance_distance] = np.log(appearance_distances[e] + 0.01) / 2
    return out
