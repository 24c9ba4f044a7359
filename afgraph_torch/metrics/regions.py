"""The scores of the paper, and of the Berkeley benchmark's part on regions."""

from typing import Any

import numpy as np

from ..api.hints import Array, Maps
from ..engine.threads import lazy
from ..images.arrays import as_tensor
from ..images.holes import fill_masked
from ..kernels.distance import column_distances, mean_distance


def evaluate(labels: Array, ground_truths: Maps) -> dict[str, float]:
    """Score `(H, W)` labels. Each score is the mean over the annotators.

    Args:
        labels: integers, in a tensor on any device or in an array.
        ground_truths: one `(H, W)` map, `(A, H, W)`, or a list of maps.
            A negative value, here or in `labels`, masks that pixel.

    Returns:
        `pri` (Rand index; higher is better), `voi` (variation of information in bits; lower),
        `gce` (global consistency error; lower), `bde` (boundary displacement in pixels; lower)
        and `covering` (of the ground truth by the segmentation; higher).

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> scores = af.metrics.evaluate(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        >>> scores["voi"], scores["covering"]
        (1.0, 0.5)
    """
    labels = as_label_map(labels, "labels")
    scorer = Scorer(ground_truths, labels)
    regions = scorer.region_scores(np.arange(scorer.n_fragments))
    scores = regions | {"bde": scorer.boundary_error(labels)}
    return {name: scores[name] for name in ("pri", "voi", "gce", "bde", "covering")}


def as_label_map(labels: Any, name: str) -> np.ndarray:
    array = as_tensor(labels).detach().cpu().numpy()
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be (H, W), got shape {array.shape}; score one image a call")
    if array.dtype.kind == "f" and not (np.isfinite(array) & (array == np.floor(array))).all():
        raise ValueError(f"{name} must be whole numbers; take the argmax of soft memberships")
    return array.astype(np.int64)


def as_truths(ground_truths: Maps, shape: tuple[int, ...]) -> list[np.ndarray]:
    single = getattr(ground_truths, "ndim", None) == 2
    given: list[Any] = [ground_truths] if single else list(ground_truths)
    truths = [as_label_map(truth, "each ground truth") for truth in given]
    if not truths:
        raise ValueError("there is no ground truth; pass at least one label map")
    for truth in truths:
        if truth.shape != shape:
            raise ValueError(f"labels are {shape} but a ground truth is {truth.shape}")
    return truths


class Scorer:
    """One image's ground truth, counted once over fragments, which no segmentation splits."""

    def __init__(self, ground_truths: Maps, fragments: np.ndarray) -> None:
        self._truths = as_truths(ground_truths, fragments.shape)
        self._kept = fragments >= 0
        compact, self.n_fragments = renumbered(fragments)
        self._tables = []
        for truth in self._truths:
            known = self._kept & (truth >= 0)
            if not known.any():
                raise ValueError("no pixel is labelled in both the labels and a ground truth")
            self._tables.append(count_pairs(compact[known], renumbered(truth[known])[0]))

    def region_scores(self, fragment_labels: np.ndarray) -> dict[str, float]:
        """PRI, VoI, GCE and covering, given a label for each fragment in rising order."""
        scores = [
            region_scores(*count_pairs(fragment_labels[fragments], truth, counts))
            for fragments, truth, counts in self._tables
        ]
        return dict(
            zip(("pri", "voi", "gce", "covering"), np.mean(scores, 0).tolist(), strict=True)
        )

    def boundary_error(self, labels: np.ndarray) -> float:
        """BDE: the mean of the two directed mean distances between boundaries."""
        line = _boundary(labels)
        gaps = column_distances(line)
        errors = [
            mean_distance(other, gaps) + mean_distance(line, to_other)
            for other, to_other in self._boundaries
        ]
        return float(np.mean(errors) / 2)

    @lazy
    def _boundaries(self) -> list[tuple[np.ndarray, np.ndarray]]:
        lines = (_boundary(np.where(self._kept, truth, -1)) for truth in self._truths)
        return [(line, column_distances(line)) for line in lines]


def renumbered(labels: np.ndarray) -> tuple[np.ndarray, int]:
    """Renumber the labels that are not negative from 0, keeping their order."""
    if labels.max() > 4 * labels.size:
        names = np.unique(labels[labels >= 0])
        return np.searchsorted(names, labels), len(names)
    ranks = np.cumsum(np.bincount(labels[labels >= 0], minlength=1) > 0)
    return ranks[labels.clip(0)] - 1, int(ranks[-1])


def count_pairs(
    rows: np.ndarray, columns: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of a contingency table that are not zero."""
    width = int(columns.max()) + 1
    keys = rows * width + columns
    if keys.max() < 16 * len(keys):
        counts = np.bincount(keys, weights)
        keys = np.flatnonzero(counts)
        counts = counts[keys]
    else:
        keys, inverse = np.unique(keys, return_inverse=True)
        counts = np.bincount(inverse, weights)
    return keys // width, keys % width, counts.astype(float)


def region_scores(rows: np.ndarray, columns: np.ndarray, both: np.ndarray) -> tuple[float, ...]:
    total, truth_areas = both.sum(), np.bincount(columns, both)
    ours, theirs = np.bincount(rows, both)[rows], truth_areas[columns]
    disagreeing = both @ (ours + theirs - 2 * both)
    information = both @ np.log2(ours * theirs / both**2)
    consistent = max(both @ (both / ours), both @ (both / theirs))
    best_overlap = np.zeros_like(truth_areas)
    np.maximum.at(best_overlap, columns, both / (ours + theirs - both))
    rand = 1 - disagreeing / max(total * (total - 1), 1)
    return rand, information / total, 1 - consistent / total, truth_areas @ best_overlap / total


def _boundary(labels: np.ndarray) -> np.ndarray:
    """Mark where `numpy.gradient` is not zero, or else the frame.

    Masked pixels draw no boundary.
    """
    wide = np.pad(fill_masked(labels), 1, "edge")
    line: np.ndarray = (wide[2:, 1:-1] != wide[:-2, 1:-1]) | (wide[1:-1, 2:] != wide[1:-1, :-2])
    if not line.any():
        line[[0, -1]] = line[:, [0, -1]] = True
    return line
