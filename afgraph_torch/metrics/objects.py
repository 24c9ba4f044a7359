"""How well single segments match labelled objects."""

from collections.abc import Iterable

import numpy as np

from ..api.hints import Array, Maps
from ..presets import check_count
from .regions import as_label_map, as_truths, count_pairs, renumbered

LEAST_AREA = 100

_FOUND = 0.5


def evaluate_objects(
    labels: Array, objects: Maps, least_area: int = LEAST_AREA
) -> dict[str, float]:
    """Score `(H, W)` labels by the best IoU that any one segment has with each object.

    Args:
        labels: integers. A negative one belongs to no segment.
        objects: `(H, W)` with a value for each object, or several such maps. 0 is background,
            which counts in a segment's area; a negative value is void, and counts for nothing.
        least_area: in pixels. Smaller objects are not scored.

    Returns:
        `overlap`, the mean of those IoUs; `found`, the share of them that reach 0.5; and how many
        `objects` there are, by which to weigh a mean over images. With none, the first two are NaN.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> labels, objects = torch.tensor([[0, 0, 0, 0, 1]]), torch.tensor([[1, 0, 0, 0, 2]])
        >>> af.metrics.evaluate_objects(labels, objects, least_area=1)
        {'overlap': 0.625, 'found': 0.5, 'objects': 2}
    """
    return object_scores(best_overlaps(labels, objects, check_count("least_area", least_area)))


def best_overlaps(labels: Array, objects: Maps, least_area: int) -> list[float]:
    """One IoU for each object that is scored."""
    labels, found = as_label_map(labels, "labels"), []
    for truth in as_truths(objects, labels.shape):
        if not (truth > 0).any():
            continue
        ours, theirs = (np.append(0, each[truth >= 0]) for each in (labels.clip(-1) + 1, truth))
        # The added pixel keeps 0 for no segment and for background, and weighs nothing.
        weights = np.append(0.0, np.ones(len(ours) - 1))
        rows, columns, both = count_pairs(renumbered(ours)[0], renumbered(theirs)[0], weights)
        areas = np.bincount(columns, both)
        unions, best = np.bincount(rows, both)[rows] + areas[columns] - both, np.zeros(len(areas))
        np.maximum.at(best, columns, both / unions.clip(1) * (rows > 0))
        found += best[1:][areas[1:] >= least_area].tolist()
    return found


def object_scores(overlaps: list[float]) -> dict[str, float]:
    count = len(overlaps) or np.nan
    found = sum(each >= _FOUND for each in overlaps)
    return {"overlap": sum(overlaps) / count, "found": found / count, "objects": len(overlaps)}


def running_overlaps(masks: Iterable[np.ndarray], truth: np.ndarray, least_area: int) -> np.ndarray:
    """`(1 + N, K)`: each scored object's best IoU with the first 0, 1, ... N of some masks.

    The masks are `(H, W)` booleans and may overlap. `truth` is as `objects` above.
    """
    values = renumbered(np.append(0, truth[truth >= 0]))[0]
    numbers = np.full(truth.shape, -1)
    numbers[truth >= 0] = values[1:]
    areas = np.bincount(values)
    ious = [np.zeros(len(areas))]
    for mask in masks:
        shared = np.bincount(numbers[mask] + 1, minlength=len(areas) + 1)[1:]
        ious.append(shared / (shared.sum() + areas - shared))
    return np.maximum.accumulate(ious)[:, 1:][:, areas[1:] >= least_area]
