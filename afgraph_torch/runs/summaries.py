"""One image's result in a few figures, and the order in which a run's images deserve a look."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..regions.doubt import doubt_of_classes, doubt_of_objects, outlier_scores
from ..regions.measure.sums import windows_of
from .context import Item, label_windows

BINS_AN_OCTAVE = 2

_LOW_AND_HIGH = (
    ("few objects", "many objects"),
    ("small objects", "large objects"),
    ("low coverage", "high coverage"),
)


class ImageSummary(NamedTuple):
    """The figures of one label map. Sizes are in pixels.

    Attributes:
        coverage: the share of its unmasked pixels that lie in an object.
        doubt: None unless a finder or a classifier made it.
        sizes: how many objects lie in each bin of `BINS_AN_OCTAVE` times the size's logarithm.
    """

    n_objects: int
    median_size: float | None
    coverage: float
    doubt: float | None
    sizes: Sequence[int]

    @classmethod
    def of(cls, item: Item) -> "ImageSummary":
        by_label = Counter[int]()
        with label_windows(item) as read:
            for box in windows_of(item.record.size):
                pixels = np.bincount(read(box).ravel().astype(np.int64) + 1)[1:]
                by_label.update({int(x): int(pixels[x]) for x in np.flatnonzero(pixels)})
        total = by_label.total()
        labels = np.array([x for x in by_label if x != item.background], int)
        areas, doubt = np.array([by_label[label] for label in labels], int), None
        if (found := item.found).scores is not None:
            scores = np.nan_to_num(found.scores[labels], nan=1)  # the user has drawn those
            if item.run.settings.scribbles:
                doubt = doubt_of_classes(scores, areas)
            else:
                doubt = doubt_of_objects(scores, areas, found.near_misses)
        return cls(
            len(areas),
            float(np.median(areas)) if len(areas) else None,
            round(int(areas.sum()) / max(total, 1), 5),
            doubt and round(doubt, 4),
            np.bincount((BINS_AN_OCTAVE * np.log2(areas)).astype(int)).tolist(),
        )

    @classmethod
    def load(cls, path: Path) -> "ImageSummary":
        return cls(**json.loads(path.read_bytes()))

    def save(self, path: Path) -> None:
        path.write_text(json.dumps(self._asdict()))


def summary_file(item: Item) -> str:
    return f"journal/summaries/{item.name}.json"


def review_order(summaries: Sequence[ImageSummary]) -> list[tuple[int, str]]:
    """List each summary's place and what is unusual about it; by falling doubt, then oddity."""
    rows = [(x.n_objects + 1, x.median_size or np.nan, x.coverage + 1e-3) for x in summaries]
    scores = np.column_stack(list(map(outlier_scores, np.reshape(rows, (-1, 3)).T)))
    order = np.lexsort([-abs(scores).max(1), [-(each.doubt or 0) for each in summaries]])

    def remark(place: int) -> str:
        pairs = zip(_LOW_AND_HIGH, scores[place].tolist(), strict=True)
        return ", ".join(words[score > 0] for words, score in pairs if abs(score) > 1)

    return [(place, remark(place)) for place in order.tolist()]
