"""Label files of the benchmarks and of other tools."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from .labels import labels_of_grey
from .quiet import quietly
from .raster import Raster

LABEL_SUFFIXES = (".png", ".npy", ".mat", ".seg", ".bmp", ".tif", ".tiff", ".pgm")

_COLOUR_PLACES = np.array([65536, 256, 1])


def read_label_maps(
    path: Path,
    *,
    black_is_void: bool = False,
    transparent_is_zero: bool = False,
    data: bytes | None = None,
) -> list[np.ndarray]:
    """Every `(H, W)` int64 label map in a file. In a colour image each colour is a label.

    Args:
        transparent_is_zero: whether a transparent pixel is background, whatever its colour.
        data: its bytes, if it is an image or an array that is not on disk under that name.
    """
    source = path if data is None else io.BytesIO(data)
    try:
        suffix = path.suffix.lower()
        if suffix == ".mat":
            maps = _read_mat(path)
        elif suffix == ".seg":
            maps = [_read_seg(path)]
        elif suffix == ".npy":
            maps = _maps_of_array(load_array(source))
        else:
            maps = [_read_image(source, suffix, black_is_void, transparent_is_zero)]
        if any(labels.ndim != 2 or (labels != np.floor(labels)).any() for labels in maps):
            raise ValueError("expected whole numbers of shape (H, W)")
    except Exception as error:  # the decoders share no base class for damaged data
        raise ValueError(f"cannot read labels from {path}: {error}") from error
    return [np.ascontiguousarray(labels, np.int64) for labels in maps]


def load_array(source: Path | io.BytesIO, mapped: bool = False) -> np.ndarray:
    """Read a `.npy` file. One that holds Python objects is refused, since loading it runs code."""
    try:
        return np.asarray(np.load(source, "r" if mapped else None, allow_pickle=False))
    except (ValueError, EOFError) as error:
        if "pickle" not in str(error).lower() and "object" not in str(error).lower():
            raise ValueError(f"it is no sound .npy file ({error})") from None
    raise ValueError(
        "it is a pickle, as Cellpose's _seg.npy is, and is not opened since that could run code; "
        "in Cellpose, choose File > Save masks as PNG/tif, or pass --save_tif"
    )


def labels_of_raster(raster: Raster) -> np.ndarray:
    """Return `(H, W)` int64 labels from stored values. In a colour image each colour is a label."""
    pixels, count = raster.pixels, raster.pixels.shape[2]
    if (kept := raster.kept_in([0])) is not None:
        pixels = np.where(kept[..., None], pixels, 0)
    if (pixels != np.floor(pixels)).any() or (count > 1 and (count < 3 or pixels.itemsize > 1)):
        raise ValueError("expected whole numbers of shape (H, W)")
    labels = pixels[..., 0].astype(np.int64) if count == 1 else pixels[..., :3] @ _COLOUR_PLACES
    return np.asarray(labels if kept is None else np.where(kept, labels, -1))


def _maps_of_array(array: np.ndarray) -> list[np.ndarray]:
    """An array holds one map, or several along its first or its last axis, or colours."""
    if array.ndim > 3:
        array = array.squeeze(tuple(n for n in range(array.ndim - 2) if array.shape[n] == 1))
    if array.ndim != 3:
        return [array]
    if array.shape[2] >= min(array.shape[:2]):
        return list(array)
    has_colours = array.shape[2] == 3 and array.dtype == np.uint8 and array.max() > 1
    return [array @ _COLOUR_PLACES] if has_colours else list(np.moveaxis(array, 2, 0))


def _read_mat(path: Path) -> list[np.ndarray]:
    from scipy.io import loadmat

    content = loadmat(path)
    if "groundTruth" in content:
        return [entry["Segmentation"][0, 0] for entry in content["groundTruth"].ravel()]
    if "segs" in content:
        return list(content["segs"].ravel())
    if "newseg" in content:
        return [content["newseg"]]
    raise ValueError("expected a variable named groundTruth, segs or newseg")


def _read_seg(path: Path) -> np.ndarray:
    lines = [line.split() for line in path.read_text(encoding="latin-1").splitlines()]
    if ["data"] not in lines:
        raise ValueError("expected a line 'data' after the header")
    start = lines.index(["data"])
    size = {words[0]: int(words[1]) for words in lines if words[:1] in (["width"], ["height"])}
    labels = np.full((size["height"], size["width"]), -1)
    for run in filter(None, lines[start + 1 :]):
        segment, row, first, last = map(int, run)
        labels[row, first : last + 1] = segment
    if (labels < 0).any():
        raise ValueError("its runs do not cover the image; the file may be truncated")
    return labels


def _read_image(
    source: Path | io.BytesIO, suffix: str, black_is_void: bool, transparent_is_zero: bool
) -> np.ndarray:
    if suffix in (".tif", ".tiff") and not black_is_void:
        from .label_tiffs import labels_of_tiff

        if (labels := labels_of_tiff(source)) is not None:
            return labels
    with quietly(), Image.open(source) as image:
        if len(image.getbands()) == 1 and not black_is_void:
            return labels_of_grey(image)
        colours = np.asarray(image.convert("RGB")) @ _COLOUR_PLACES
        alpha = np.asarray(image.getchannel("A")) if "A" in image.getbands() else None
    if transparent_is_zero and alpha is not None and alpha.min() == 0 < alpha.max():
        opaque = alpha > alpha.max() // 2
        # On a transparent ground, a shape that is drawn in black alone is an object.
        return np.asarray(np.where(opaque, colours, 0) if colours[opaque].any() else 255 * opaque)
    return np.where(colours == 0, -1, colours) if black_is_void else colours
