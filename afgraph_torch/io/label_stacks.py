"""A stack of labels as one TIFF, with the axes and the spacing of its original."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .label_format import TIFF_MARK
from .raster import Origin, PixelSize
from .stacks import StackHeader
from .tiff_tags import geo_tags, imagej_text, size_options
from .units import length_ratio
from .writing import atomic


def write_label_stack(
    path: Path,
    pages: Iterator[np.ndarray],
    size: tuple[int, int],
    header: StackHeader,
    origin: Origin,
    is_big: bool,
) -> None:
    """Write a stack of labels in ImageJ's form.

    It is OME-TIFF if the input was, or if ImageJ could not order the axes.

    Args:
        pages: `(H, W)` labels in the original's order. One at a time is in memory.
        header: its axes must be "T" or "Z".
        is_big: whether it may pass the 4 GB of a plain TIFF.
    """
    is_ome = header.is_ome or list(header.axes) == ["Z", "T"]
    options = (_for_ome if is_ome else _for_imagej)(header, origin.pixel_size)
    with atomic(path) as file, tifffile.TiffWriter(file, bigtiff=is_big, ome=is_ome) as tiff:
        tiff.write(
            (page.astype(np.int32) for page in pages),
            shape=(*header.axes.values(), *size),
            dtype=np.int32,
            photometric="minisblack",
            compression="zlib",
            compressionargs={"level": 2},
            extratags=geo_tags(origin.georeference),
            **options,
        )


def _for_imagej(header: StackHeader, size: PixelSize | None) -> dict[str, Any]:
    """tifffile's own ImageJ writer refuses int32, which ImageJ reads."""
    depth, interval, time_unit = header.spacing
    options = size_options(size, TIFF_MARK)
    stated = {
        "images": header.count,
        "slices": header.axes.get("Z"),
        "frames": header.axes.get("T"),
        "hyperstack": "true",
        "unit": size and not size.is_placeholder and imagej_text(size.unit),
        "spacing": depth,
        "finterval": interval,
        "tunit": interval and time_unit != "s" and imagej_text(time_unit),
    }
    lines = [
        "ImageJ=1.11a",
        *(f"{key}={value}" for key, value in stated.items() if value),
        TIFF_MARK,
    ]
    return options | {"description": "\n".join([*lines, ""]), "metadata": None}


def _for_ome(header: StackHeader, size: PixelSize | None) -> dict[str, Any]:
    depth, interval, time_unit = header.spacing
    metadata: dict[str, Any] = {"axes": f"{''.join(header.axes)}YX", "Description": TIFF_MARK}
    microns = 1.0 if size is None else length_ratio(size.unit, "um")  # OME's default unit
    if size is not None and microns and not size.is_placeholder:
        metadata |= {"PhysicalSizeX": microns / size.across, "PhysicalSizeY": microns / size.down}
    if depth and microns:
        metadata["PhysicalSizeZ"] = depth * microns
    if interval:
        metadata |= {"TimeIncrement": interval, "TimeIncrementUnit": time_unit}
    options = size_options(size, "")
    return options | {"description": None, "metadata": metadata}
