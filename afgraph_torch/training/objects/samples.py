"""The training samples of the classifiers of `objects`.

A pair's target and weight come from what merging it would do to the labelled objects' overlaps
(intersection over union): the `harm` and the `gain`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...models.objects.merge_costs import AREA, LENGTH, MARKED, boundary_contrast, merge_features
from ...models.objects.merging import LEVELS
from ...partition.agglomeration import Cost, Regions
from ..region_labels import LabelCounts, TrainingSamples, boundary_targets

# These, and the bare factors below, were chosen on training images. The first two are in units of
# one labelled object's overlap.
_GAIN_OF_ONE_SEGMENT_LESS, _HARM_OF_LOSING_AN_UNMARKED_OBJECT = 0.04, 0.06
_FALSE_MERGE_WEIGHT = 2.0  # a false merge is final, whereas a missed one may still be made later
_MIN_OBJECT_AREA, _USUAL_AREA = 40, 2000  # pixels; a larger object weighs up to three times more

_LEVELS_PAST_THE_CUT = (0.5, 0.5, 0.55, 0.6, 0.65, 0.7)  # merge strengths
_GROUP_LEVELS = (100, 60, 40, 28, 20, 14, 10, 7, 5, 3)  # numbers of regions


class TrainingScene(NamedTuple):
    """A scene's cells, with their labels.

    Attributes:
        start: makes its regions, with each cell on its own.
        label_counts: their first column is for unmarked pixels.
        confidence: `(C,)` each cell's sum of it; see `LabelledImage`.
    """

    start: Callable[[], Regions]
    label_counts: LabelCounts
    confidence: np.ndarray


def outline_cost(regions: Regions) -> np.ndarray:
    """The mean outline probability: a merge cost for when there is no classifier yet."""
    return np.asarray(0.6 * regions.borders[:, MARKED] / regions.borders[:, LENGTH])


def merge_samples(scene: TrainingScene, cost: Cost) -> Iterator[TrainingSamples]:
    """The pairs that merging by `cost` meets, up to some way past the automatic cut."""
    regions = scene.start()
    for step, level in enumerate((*LEVELS, *_LEVELS_PAST_THE_CUT)):
        if step % 3 == 0 and len(regions.pairs):
            harm, gain = _harm_and_gain(scene, regions)
            rows = np.flatnonzero(harm + gain > 0)
            yield TrainingSamples(
                merge_features(regions)[rows],
                (harm / (harm + gain + 1e-12))[rows].astype(np.float32),
                (harm + gain)[rows],
            )
        regions.merge_under(cost(regions), level)


def grouping_samples(
    scene: TrainingScene, objects: Regions, cost: Cost
) -> Iterator[TrainingSamples]:
    """The pairs that merging whole `objects` by `cost` meets on its way down."""
    marked = [table[:, 1:] for table in scene.label_counts if table.shape[1] > 1]
    for level in _GROUP_LEVELS if marked else ():
        objects.merge_down(cost, level)
        if len(objects.pairs):
            targets, known = boundary_targets(marked, objects.owners[:, None], objects.pairs)
            smaller = objects.totals[objects.pairs, AREA].min(1)
            weights = known * _confidence(scene, objects) * np.sqrt(smaller)
            yield TrainingSamples(merge_features(objects), targets, weights)


def _confidence(scene: TrainingScene, regions: Regions) -> np.ndarray:
    """`(E,)`: the lower of each pair's mean confidences."""
    means = np.bincount(regions.owners, scene.confidence) / regions.totals[:, AREA]
    return np.asarray(means[regions.pairs].min(1))


def _overlap_changes(scene: TrainingScene, regions: Regions) -> tuple[np.ndarray, ...]:
    """What merging each pair would take from the labelled objects' overlaps, and what it would add.

    Also the share of annotators who draw no line between the two.
    """
    count, pairs, areas = len(regions.owners), regions.pairs, regions.totals[:, AREA]
    membership = csr_array((np.ones(count), (regions.owners, np.arange(count))))
    harm, gain, together = np.zeros((3, len(pairs)))
    for table in scene.label_counts:
        counts, sizes = (membership @ table).toarray(), table.sum(0)
        worth = ((sizes / _USUAL_AREA) ** 0.3).clip(1, 3) * (sizes >= _MIN_OBJECT_AREA)
        worth[0] = 0
        main = counts.argmax(1)[pairs]
        same = main[:, 0] == main[:, 1]
        for instance in main.T:
            shared, size = counts[pairs, instance[:, None]], sizes[instance]
            alone = (shared / (areas[pairs] + size[:, None] - shared)).max(1)
            joined = shared.sum(1) / (areas[pairs].sum(1) + size - shared.sum(1))
            change = (joined - alone) * worth[instance] / (1 + same)
            harm, gain = harm + (-change).clip(0), gain + change.clip(0)
        together += same
    return (
        _FALSE_MERGE_WEIGHT * harm / len(scene.label_counts),
        gain / len(scene.label_counts),
        together / len(scene.label_counts),
    )


def _harm_and_gain(scene: TrainingScene, regions: Regions) -> tuple[np.ndarray, np.ndarray]:
    """What merging each pair would cost, and what it would gain.

    Labels tell little about two regions within one labelled area, such as a window and its wall.
    If their outline is faint, merging gains by removing a spurious segment. If it is clear, one is
    likely an object that nobody marked, unless the labels are complete.
    """
    harm, gain, together = _overlap_changes(scene, regions)
    contrast, confidence = boundary_contrast(regions.state), _confidence(scene, regions)
    large_enough = regions.totals[regions.pairs, AREA].min(1) >= _MIN_OBJECT_AREA
    clear, faint = (2 * contrast - 1).clip(0), (1 - 1.5 * contrast).clip(0)
    harm += _HARM_OF_LOSING_AN_UNMARKED_OBJECT * together * (1 - confidence) * large_enough * clear
    gain += _GAIN_OF_ONE_SEGMENT_LESS * together * (faint + 0.1 * confidence + 0.3 * ~large_enough)
    return harm, gain
