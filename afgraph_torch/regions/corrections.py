"""A model's label map, with what a user has marked laid over it."""

from typing import NamedTuple

import numpy as np

from ..io.annotation_files import Annotation


class Corrected(NamedTuple):
    """The result of `corrected_objects`.

    Attributes:
        labels: `(H, W)`.
        label_of: the label that each of the marked objects has there.
        unchanged: those labels whose pixels are just the model's.
    """

    labels: np.ndarray
    label_of: dict[int, int]
    unchanged: set[int]


def corrected_objects(
    labels: np.ndarray, annotation: Annotation, background: int, first_free: int
) -> Corrected:
    """Keep the marked objects, and those of the model that lie mostly where nothing is known.

    A marked object takes the label of the model's object that it matches, at an IoU above 0.5.
    So an object that reaches out of a corrected window stays one. Masked pixels stay masked.

    Args:
        background: the label of a pixel in no object: 0, or -1 if 0 is a segment too.
        first_free: the first label for new objects.
    """
    is_kept = labels >= 0
    marks, is_known = annotation.objects * is_kept, annotation.labels() >= 0
    values, owners, areas = np.unique(labels.ravel(), return_inverse=True, return_counts=True)
    is_replaced = (2 * np.bincount(owners, is_known.ravel()) > areas) & (values > background)
    result = np.where(is_replaced[owners].reshape(labels.shape), background, labels)

    pairs, shared = np.unique(marks.ravel() * len(values) + owners, return_counts=True)
    marked, own = np.divmod(pairs, len(values))
    marked_areas = np.bincount(marks.ravel())
    unions = marked_areas[marked] + areas[own] - shared
    matches = (marked > 0) & (values[own] > background) & (2 * shared > unions)
    table = np.full(len(marked_areas), -1)
    table[marked[matches]] = values[own[matches]]
    present = np.flatnonzero(marked_areas[1:]) + 1
    new = present[table[present] < 0]
    table[new] = first_free + np.arange(len(new))
    return Corrected(
        np.where(marks > 0, table[marks], result),
        dict(zip(present.tolist(), table[present].tolist(), strict=True)),
        set(values[own[matches & (shared == unions)]].tolist()),
    )


def dropping_objects(
    labels: np.ndarray, background: int, max_size: int | None, exclude_border: bool
) -> np.ndarray:
    """Give `background` to the objects over `max_size` pixels, and to those on the border."""
    shifted = labels.astype(np.int64) + 1
    areas = np.bincount(shifted.ravel())
    is_dropped = areas > (max_size or labels.size)
    if exclude_border:
        is_dropped[on_border(shifted)] = True
    is_dropped[0] = False
    return np.where(is_dropped[shifted], background, shifted - 1)


def on_border(labels: np.ndarray) -> np.ndarray:
    """List the values in the outermost rows and columns."""
    return np.unique(np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
