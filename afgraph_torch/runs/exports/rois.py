"""`rois/NAME.zip`: a region of interest (ROI) for each object, for ImageJ's ROI Manager."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..context import Item, ItemSequence, RunContext, opened_labels
from ..options import RunOptions
from .protocol import Export

if TYPE_CHECKING:
    from roifile import ImagejRoi


class ImagejRois(Export):
    """A stack has one file, in which each ROI knows its slice and its time."""

    name, flag, title = "rois", "--rois", "ROIs"
    needs_whole_labels = False

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        return [cls()] if options.rois else []

    def item_files(self, item: Item) -> Sequence[str]:
        return [] if item.run.settings.stack else [f"rois/{item.name}.zip"]

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        _write(paths[0], [item])

    def sequence_files(self, sequence: ItemSequence) -> Sequence[str]:
        return [f"rois/{sequence.name}.zip"] if sequence.run.settings.stack else []

    def write_sequence(self, sequence: ItemSequence, paths: Sequence[Path]) -> None:
        _write(paths[0], (item for item in sequence if not item.record.error))


def _write(path: Path, items: Iterable[Item]) -> None:
    from ...io.imagej_rois import write_rois  # it imports roifile and shapely

    write_rois(path, (roi for item in items for roi in _rois_of(item)))


def _rois_of(item: Item) -> "Iterator[ImagejRoi]":
    import shapely

    from ...io.imagej_rois import roi_of
    from ...regions.outlines.tracing import polygons_of

    record, downsample = item.record, np.array(item.record.downsample or (1, 1))
    with opened_labels(item) as source:
        labels, _, polygons = polygons_of(source, 0, ignored=-1 if item.background is None else 0)
    for label, polygon in zip(labels, polygons, strict=True):
        facts = {"label": label} | item.attributes.of(label)
        roi = roi_of(shapely.transform(polygon, lambda points: points * downsample))
        roi.name = f"label {facts['label']}"
        roi.props = "".join(f"{name}: {value}\n" for name, value in facts.items())
        if item.task.is_frame:
            depth, time, is_hyperstack = item.plane
            roi.name += f" {record.name.rpartition('/')[2]}"
            if is_hyperstack:
                roi.z_position, roi.t_position = depth + 1, time + 1
            else:
                roi.position = depth + time + 1
        yield roi
