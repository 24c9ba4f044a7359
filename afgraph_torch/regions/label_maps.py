"""Finished label maps: cleaning them, drawing them, and their files."""

import os
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..api.hints import Array
from ..images import overlays
from ..images.checked import CheckedImage, ImageLike, load_image, on_host
from ..images.label_maps import label_array
from ..io import labels as label_files
from ..io.decoding import read_raster
from ..io.label_maps import read_label_maps
from ..io.pyramids import open_level
from ..io.raster import Georeference, Origin
from ..partition.cleaning import clean
from ..presets import check_choice, check_count
from .measure.table import without_background

FilePath = str | os.PathLike[str]


def clean_labels(
    labels: Array,
    image: ImageLike | None = None,
    *,
    min_size: int = 0,
    connected: bool = False,
    background: int | None = None,
) -> Tensor:
    """Remove small pieces from a label map, or give each connected piece a label of its own.

    Args:
        labels: `(H, W)` integers. Negative ones become -1, and are no segment.
        image: whose colours decide which neighbour takes a small piece.
        min_size: in pixels. Without a background, each smaller connected piece goes to its
            neighbour of nearest colour, and segments are numbered again by falling area. With
            one, each smaller object becomes background, and the others keep their labels.
        connected: whether each connected piece gets a label of its own.
        background: the label of the background, such as 0.

    Returns:
        `(H, W)` int64 labels, on the device of `labels`.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> labels = torch.tensor([[1, 1, 0, 2, 0, 3, 3]])
        >>> af.clean_labels(labels, min_size=2, background=0).tolist()
        [[1, 1, 0, 0, 0, 3, 3]]
    """
    values, least = label_array(labels), check_count("min_size", min_size, 0)
    objects = without_background(values, background)
    if objects is not values:
        ground = 0 if background is True else int(background or 0)
        cleaned = _clean_objects(values, objects, ground, least, connected)
    else:
        rgb = torch.zeros(3, *values.shape) if image is None else _checked(image, values).rgb
        cleaned = clean(_ranked(values), rgb, connected, least)
    result = torch.from_numpy(cleaned.astype(np.int64))
    return result.to(labels.device) if isinstance(labels, Tensor) else result


def _clean_objects(
    values: np.ndarray, objects: np.ndarray, ground: int, least: int, connected: bool
) -> np.ndarray:
    if connected:
        pieces = clean(_ranked(objects), torch.zeros(3, *values.shape), True, 0)
        values = np.where(objects < 0, values, pieces + (pieces >= ground))
    _, rows, areas = np.unique(values, return_inverse=True, return_counts=True)
    return np.where((areas < least)[rows].reshape(values.shape) & (objects >= 0), ground, values)


def _ranked(labels: np.ndarray) -> np.ndarray:
    """Number labels from 0 without gaps, since tables have a row for each value."""
    distinct = np.unique(labels[labels >= 0])
    return np.where(labels < 0, -1, np.searchsorted(distinct, labels)).astype(np.int32)


def draw_overlay(
    labels: Array, image: ImageLike, kind: Literal["boundaries", "mean"] = "boundaries"
) -> Image.Image:
    """Draw the segments on their image, in the intensity range that it is segmented in.

    Args:
        labels: `(H, W)` integers.
        image: as `segment` takes one.
        kind: "boundaries" for yellow outlines, or "mean" for each segment's mean colour.

    Returns:
        An RGB image.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> image = torch.rand(3, 24, 32)
        >>> af.draw_overlay(af.segment(image, 3, preset="parallel"), image).size
        (32, 24)
    """
    check_choice("kind", kind, overlays.DRAWINGS)
    values = label_array(labels)
    return overlays.DRAWINGS[kind](overlays.to_pixels(_checked(image, values)), _ranked(values))


def _checked(image: Any, labels: np.ndarray) -> CheckedImage:
    (checked,) = on_host([load_image(image)])
    if checked.size != labels.shape:
        raise ValueError(f"the image is {checked.size}, but its labels are {labels.shape}")
    return checked


def read_labels(path: FilePath) -> np.ndarray:
    """Read a label file of this package or of another program.

    Args:
        path: of a PNG, a TIFF, a `.npy` file, or a benchmark's `.mat` or `.seg`. In a colour image
            each colour is a label.

    Returns:
        `(H, W)` int64, with -1 for a masked pixel. A file of several maps has them along further
        axes in front, such as `(T, H, W)` or `(T, Z, H, W)`.

    Examples:
        >>> import tempfile
        >>> import afgraph_torch as af
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     af.write_labels(f"{folder}/a.png", [[0, 1, -1]])
        ...     af.read_labels(f"{folder}/a.png").tolist()
        [[0, 1, -1]]
    """
    from ..io.frame_maps import read_label_stack  # it imports tifffile

    if not (path := Path(path)).is_file():
        raise FileNotFoundError(f"{path} does not exist")
    if (stack := read_label_stack(path)) is not None:
        return stack
    maps = read_label_maps(path)
    return maps[0] if len(maps) == 1 else np.stack(maps)


def write_labels(
    path: FilePath,
    labels: Array,
    *,
    like: FilePath | None = None,
    georeference: Georeference | None = None,
) -> None:
    """Write one label map as `afgraph segment` does. The file appears whole or not at all.

    Args:
        path: ends in `.png`, `.tif` or `.npy`.
        labels: `(H, W)` integers, with -1 for a masked pixel.
        like: the image's file, whose georeference and pixel size a TIFF then keeps.
        georeference: for a TIFF, in place of that file's.

    Examples:
        >>> import tempfile
        >>> import afgraph_torch as af
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     af.write_labels(f"{folder}/a.tif", [[0, 70_000]])
        ...     af.read_labels(f"{folder}/a.tif").tolist()
        [[0, 70000]]
    """
    values, path = label_array(labels), Path(path)
    check_choice("suffix", suffix := path.suffix.lower(), (".png", ".tif", ".tiff", ".npy"))
    size, origin = (values.shape, Origin()) if like is None else _header_of(like)
    if size != values.shape:
        raise ValueError(f"{like} is {size}, but the labels are {values.shape}")
    origin = origin._replace(georeference=georeference or origin.georeference)
    if origin.georeference is not None and not suffix.startswith(".tif"):
        raise ValueError(f"only a TIFF keeps a georeference; write {path.with_suffix('.tif')}")
    label_files.write_labels(path, values, origin)


def read_georeference(path: FilePath) -> Georeference | None:
    """Read where an image or a label file lies on the map.

    Args:
        path: of a GeoTIFF, or of an image with a world file or a `.aux.xml` beside it.

    Returns:
        Its `crs` and `transform`, or its control points, in rasterio's types. None if it has none.

    Examples:
        >>> import tempfile
        >>> import rasterio
        >>> import afgraph_torch as af
        >>> place = af.Georeference(rasterio.CRS.from_epsg(32633), rasterio.Affine.scale(2, -2))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     af.write_labels(f"{folder}/a.tif", [[0, 1]], georeference=place)
        ...     af.read_georeference(f"{folder}/a.tif").crs.to_epsg()
        32633
    """
    return _header_of(path)[1].georeference


def _header_of(path: FilePath) -> tuple[tuple[int, ...], Origin]:
    with open_level(path) as level:
        if level is not None and level.obstacle is None:
            return level.size, level.origin
    raster = read_raster(path)
    return raster.pixels.shape[:2], raster.origin
