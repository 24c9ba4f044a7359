"""COCO's segmentations, as polygons or run lengths, to pixels. Numbers may be text or floats."""

from typing import Any

import numpy as np

from ..io.quiet import quietly
from .annotations import Shape


def whole_number(value: Any) -> int:
    if not float(value).is_integer():
        raise ValueError(f"{value!r} is not a whole number")
    return int(float(value))


def is_run_length(segmentation: Any) -> bool:
    return isinstance(segmentation, dict) and "counts" in segmentation


def run_length_size(segmentation: dict[str, Any], default: Shape) -> Shape:
    height, width = map(whole_number, segmentation.get("size") or default)
    return height, width


def polygons_in(segmentation: Any) -> list[np.ndarray]:
    """`(n, 2)` corners of each polygon that has three or more. One may lack its outer list."""
    if not segmentation or isinstance(segmentation, dict):
        return []
    is_lone = all(np.ndim(each) == 0 or len(each) == 2 for each in segmentation)
    rings = [np.array(each, float) for each in ([segmentation] if is_lone else segmentation)]
    return [ring.reshape(-1, 2) for ring in rings if ring.size >= 6]


def box_corners(annotation: dict[str, Any]) -> list[np.ndarray]:
    """Return an annotation's `bbox` as a list of one polygon, or an empty list."""
    if len(box := annotation.get("bbox") or ()) != 4:
        return []
    x, y, width, height = map(float, box)
    return [np.array([[x, y], [x + width, y], [x + width, y + height], [x, y + height]])]


def decode_runs(segmentation: dict[str, Any], size: Shape) -> np.ndarray:
    """`size` booleans, from runs down the columns."""
    counts = segmentation["counts"]
    counts = _unpacked(counts) if isinstance(counts, str) else list(map(whole_number, counts))
    if sum(counts) != size[0] * size[1]:
        raise ValueError("its runs do not cover the image")
    return (np.arange(len(counts)) % 2 > 0).repeat(counts).reshape(size, order="F")


def fill_polygons(rings: list[np.ndarray], size: Shape) -> np.ndarray:
    from rasterio.features import rasterize

    if not rings:
        return np.zeros(size, bool)
    shapes = [{"type": "Polygon", "coordinates": [[*x.tolist(), x[0].tolist()]]} for x in rings]
    with quietly():
        return np.asarray(rasterize(shapes, size, dtype="uint8") > 0)


def _unpacked(text: str) -> list[int]:
    """Each count is in signed groups of five bits; from the fourth, less the one before last."""
    counts: list[int] = []
    value = shift = 0
    for code in text.encode():
        code -= 48
        value, shift = value | (code & 31) << shift, shift + 5
        if not code & 32:
            value -= (code >> 4 & 1) << shift
            counts.append(value + (counts[-2] if len(counts) > 2 else 0))
            value = shift = 0
    return counts
