"""Writing polygons as the regions of interest (ROIs) that ImageJ's ROI Manager opens."""

import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import shapely
from roifile import ROI_TYPE, ImagejRoi

from .writing import atomic

MOVE, LINE, CLOSE = 0, 1, 4  # the steps of a path; a parabola and a cubic are 2 and 3

_MAX_COORDINATE, _MAX_TRACED = 60_535, 32_767  # of the file format, and of its plain polygons


def roi_of(geometry: shapely.Geometry) -> ImagejRoi:
    """Convert a polygon in pixels. One with holes or in pieces becomes a composite ROI."""
    parts = shapely.get_parts(shapely.orient_polygons(shapely.simplify(geometry, 0)))
    rings = [np.rint(ring.coords[:-1]) for ring in shapely.get_rings(parts)]
    left, top, right, bottom = map(round, geometry.bounds)
    if max(right, bottom) > _MAX_COORDINATE:
        raise ValueError(f"ImageJ's ROIs reach only {_MAX_COORDINATE:,} pixels; use --polygons")
    roi = ImagejRoi(left=left, top=top, right=right, bottom=bottom)
    if len(rings) == 1 and max(len(rings[0]), right - left, bottom - top) <= _MAX_TRACED:
        roi.roitype, roi.n_coordinates = ROI_TYPE.TRACED, len(rings[0])
        roi.integer_coordinates = (rings[0] - (left, top)).astype(np.int32)
        return roi
    steps = (np.column_stack([[MOVE] + [LINE] * (len(ring) - 1), ring]) for ring in rings)
    roi.multi_coordinates = np.concatenate([np.append(x, CLOSE) for x in steps]).astype(np.float32)
    roi.roitype, roi.shape_roi_size = ROI_TYPE.RECT, len(roi.multi_coordinates)
    return roi


def write_rois(path: Path, rois: Iterable[ImagejRoi]) -> None:
    """Write a zip with a file for each ROI. Their names must differ."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for roi in rois:
            archive.writestr(
                zipfile.ZipInfo(f"{roi.name}.roi"), roi.tobytes(), zipfile.ZIP_DEFLATED
            )
