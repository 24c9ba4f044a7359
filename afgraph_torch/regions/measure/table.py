"""`measure_regions`: the public function."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from ...api.hints import Array
from ...engine.transfers import download
from ...images.arrays import as_tensor
from ...images.checked import ImageLike, encoded
from ...images.label_maps import label_array
from ...io.decoding import read_raster
from ...io.pillow import from_pil
from ...io.raster import Raster
from ...presets import check_choice, check_number
from .names import DEFAULT_PROPERTIES, FURTHER_PROPERTIES
from .sums import Columns, RegionSums, windows_of, with_halo

_MAX_DENSE_LABEL = 1_000_000  # higher labels are ranked first, since the sums have a row for each


def measure_regions(
    labels: Array,
    image: ImageLike | None = None,
    *,
    properties: Sequence[str] | None = None,
    spacing: float | Sequence[float] | None = None,
    background: int | None = None,
) -> dict[str, np.ndarray]:
    """Measure the size, shape and intensity of every segment of one image.

    The names and definitions are those of scikit-image's `regionprops_table`.

    Args:
        labels: `(H, W)` integers. Negative ones are no segment.
        image: for the intensities: a path, a PIL image, an `(H, W[, C])` array or a `([C, ]H, W)`
            tensor. Its stored values count, and NaN or nodata is skipped.
        properties: by default "label", "area", "equivalent_diameter_area", "axis_major_length",
            "axis_minor_length", "centroid", "bbox", "touches_border", and with an image
            "intensity_mean". There are also "perimeter", "eccentricity", "solidity",
            "feret_diameter_max" and "intensity_std".
        spacing: the height and width of a pixel, or one number for both. Sizes and centroids are
            then in that unit. Boxes stay in pixels.
        background: a label that gets no row, such as 0 for a finder's or Cellpose's labels.

    Returns:
        Columns by name, as `pandas.DataFrame` takes them, with a row for each label in rising
        order. A property with several values has a column for each, as in "centroid-0".

    Examples:
        >>> import numpy as np
        >>> import afgraph_torch as af
        >>> labels = np.zeros((8, 8), int)
        >>> labels[1:4, 1:5], labels[5:7, 5:7] = 1, 2
        >>> columns = af.measure_regions(labels, properties=["area"], spacing=0.5, background=0)
        >>> columns["area"].tolist()
        [3.0, 1.0]
    """
    values, names = without_background(label_array(labels), background), _names(properties, image)
    raster = None if image is None else _raster_of(image, values.shape)
    distinct = np.unique(values[values >= 0]) if values.max() > _MAX_DENSE_LABEL else None
    if distinct is not None:
        values = np.where(values < 0, -1, np.searchsorted(distinct, values)).astype(np.int32)
    size = values.shape[0], values.shape[1]
    sums = RegionSums(size, 0 if raster is None else raster.pixels.shape[2], names)
    for box in windows_of(size):
        sums.add(box, with_halo(values.__getitem__, box, size), raster and raster.window(box))
    columns = sums.geometry()
    if distinct is not None:
        columns["label"] = distinct[columns["label"]].astype(np.int64)
    if spacing is not None:
        sides = checked_spacing(spacing, 2)
        columns |= sums.sizes(sums.areas * sides.prod(), np.diag(sides))
        columns |= {f"centroid-{n}": columns[f"centroid-{n}"] * sides[n] for n in range(2)}
    has_band_axis = raster is not None and (
        raster.pixels.shape[2] > 1 or (isinstance(image, np.ndarray) and image.ndim == 3)
    )
    for name, table in sums.intensities().items():
        columns |= band_columns(name, table, has_band_axis)
    return {x: columns[x] for name in names for x in columns if x.partition("-")[0] == name}


def band_columns(name: str, table: np.ndarray, numbered: bool) -> Columns:
    """Split `(N, bands)` values into columns. A lone band has a number only on request."""
    if table.shape[1] == 1 and not numbered:
        return {name: table[:, 0]}
    return {f"{name}-{band}": column for band, column in enumerate(table.T)}


def without_background(labels: np.ndarray, background: int | None) -> np.ndarray:
    """Set the background's label to -1. True stands for 0, as in `link_labels`."""
    if background is None or background is False:
        return labels
    if not isinstance(background, int | np.integer):
        raise TypeError(f"background must be a label, such as 0, or None; got {background!r}")
    return np.where(labels == (0 if background is True else background), -1, labels)


def checked_spacing(spacing: float | Sequence[float], count: int) -> np.ndarray:
    sides = np.ravel(spacing).tolist()
    if len(sides) not in (1, count):
        raise ValueError(f"spacing must be one number, or {count} in the order of the axes")
    return np.array([check_number("spacing", side) for side in sides * (count // len(sides))])


def _names(properties: Sequence[str] | None, image: Any) -> list[str]:
    if properties is None:
        return [x for x in DEFAULT_PROPERTIES if image is not None or x != "intensity_mean"]
    names = [properties] if isinstance(properties, str) else list(properties)
    for name in names:
        check_choice("property", name, (*DEFAULT_PROPERTIES, *FURTHER_PROPERTIES))
        if name.startswith("intensity") and image is None:
            raise ValueError(f"{name} needs the image; pass it after the labels")
    return names


def _raster_of(image: Any, size: tuple[int, ...]) -> Raster:
    if isinstance(image, Tensor | np.ndarray):
        raster = _raster_of_array(image, size)
    elif isinstance(image, Image.Image):
        raster = from_pil(image, stored=True)
    elif isinstance(source := encoded(image) or image, str | os.PathLike | bytes):
        raster = read_raster(source, stored=True)
    else:
        raise TypeError(f"expected an image or its path, got {type(image).__name__}")
    if raster.pixels.shape[:2] != size:
        raise ValueError(f"the image is {raster.pixels.shape[:2]}, but its labels are {size}")
    return raster


def _raster_of_array(image: Tensor | np.ndarray, size: tuple[int, ...]) -> Raster:
    """An array has its bands last, and a tensor first."""
    if isinstance(image, Tensor):
        tensor = as_tensor(image).detach()
        tensor = tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor
        tensor = tensor[0] if tensor.ndim == 4 and len(tensor) == 1 else tensor
        (pixels,) = download(tensor.movedim(0, -1) if tensor.ndim == 3 else tensor)
    else:
        pixels = image
    if pixels.ndim not in (2, 3) or pixels.shape[:2] != size or pixels.dtype.kind not in "biuf":
        raise ValueError(
            f"an image of shape {tuple(image.shape)} does not go with labels of {size}; "
            "pass real values, as an (H, W, C) array or a (C, H, W) tensor"
        )
    missing = np.atleast_3d(np.ma.getmaskarray(pixels)) if np.ma.is_masked(pixels) else None
    return Raster(np.atleast_3d(np.asarray(pixels)), missing=missing)
