"""The keywords of `segment_files`, for editors and type checkers."""

import os
from collections.abc import Sequence
from typing import Literal

from ..api.hints import Overrides
from ..regions.classes.model import SegmentClasses

FilePath = str | os.PathLike[str]


class Flags(Overrides, total=False):
    """The flags of `afgraph segment` as keywords, beside the options of the model."""

    list: FilePath | None
    level: int
    axes: str | None
    masks: FilePath | None
    labels: FilePath | None
    corrections: FilePath | None

    k: int | Sequence[int] | None
    n_segments: int | Sequence[int] | None
    format: Literal["png", "npy", "tif"] | None
    connected: bool
    min_size: int | None
    max_size: int | None
    exclude_border: bool
    pack: bool
    stack: bool
    link: bool | Literal["auto", "time", "z"] | None

    examples: FilePath | Sequence[FilePath]
    scribbles: FilePath | Sequence[FilePath]
    threshold: float | None
    images: FilePath | None
    void: int | Sequence[int] | None
    background: int | Sequence[int] | None
    binary_masks: Literal["split", "whole"] | None
    mask_files: Literal["objects", "annotators"] | None
    mask_values: Literal["objects", "classes"] | None
    crowds: Literal["objects", "void"] | None
    coordinates: Literal["upright", "stored"] | None

    overlay: str | Sequence[str]
    contact_sheet: bool
    report: bool
    classes: int | FilePath | SegmentClasses | None
    coco: bool
    proposals: int | None
    polygons: bool
    simplify: float | None
    table: bool
    properties: str | Sequence[str]
    pixel_size: str | float | None
    rois: bool
    ctc: bool

    overwrite: bool
    cache: FilePath | None
