"""Segments as the annotations of the COCO format (Common Objects in Context)."""

from typing import TypedDict

import numpy as np

from ...api.hints import Array
from ...images.label_maps import label_array
from ...io.run_lengths import ColumnRuns, RunLengths
from ..measure.table import without_background


class CocoAnnotation(TypedDict):
    """One segment, without the `id`, `image_id` and `category_id` that a COCO file adds."""

    label: int
    segmentation: RunLengths
    bbox: list[int]
    area: int
    iscrowd: int


def coco_annotations(labels: Array, *, background: int | None = None) -> list[CocoAnnotation]:
    """Encode every segment as pycocotools does, in compressed runs down the columns.

    Args:
        labels: `(H, W)` integers. Negative ones are no segment.
        background: a label that gets no annotation, such as 0.

    Returns:
        A dict for each label, in rising order, with its `label`, `segmentation`, `bbox` as x, y,
        width and height, `area` and `iscrowd`. Add an `id`, an `image_id` and a `category_id`.

    Examples:
        >>> import numpy as np
        >>> import afgraph_torch as af
        >>> labels = np.zeros((8, 8), int)
        >>> labels[1:4, 2:6] = 1
        >>> [(x["bbox"], x["area"]) for x in af.coco_annotations(labels, background=0)]
        [([2, 1, 4, 3], 12)]
    """
    runs = ColumnRuns.of(without_background(label_array(labels), background))
    order, height = np.argsort(runs.values, kind="stable"), runs.size[0]
    values, firsts = np.unique(runs.values[order], return_index=True)
    annotations: list[CocoAnnotation] = []
    for value, rows in zip(values.tolist(), np.split(order, firsts[1:]), strict=True):
        if value >= 0:
            x, y = np.divmod(runs.bounds[rows] - (0, 1), height)
            wraps = (x[:, 0] != x[:, 1]).any()  # a run that goes on in the next column
            top, bottom = (0, height - 1) if wraps else (int(y.min()), int(y.max()))
            annotations.append({
                "label": value,
                "segmentation": runs.encoded(rows),
                "bbox": [int(x[0, 0]), top, int(x[-1, 1] - x[0, 0]) + 1, bottom - top + 1],
                "area": int(np.diff(runs.bounds[rows]).sum()),
                "iscrowd": 0,
            })  # fmt: skip
    return annotations
