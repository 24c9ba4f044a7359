"""A folder of masks that mirrors the images."""

import os
from pathlib import Path, PurePosixPath

import numpy as np

from ...images.masks import mask_of_raster
from ...io.decoding import read_raster
from ...io.names import READABLE
from .sources import Source

_SUFFIXES = (".png", ".tif", ".tiff", ".npy", *sorted(READABLE - {".png", ".tif", ".tiff"}))


def find_mask(folder: Path, source: Source) -> str:
    """For `a/b.jpg`: `a/b.jpg.png`, else `a/b.png`, in any format. If none exists, the latter.

    Where the run has several input folders, the mask may lie under that folder's name. It must,
    if another input has the same relative name.
    """
    places = [source.qualified or source.relative, *([] if source.clashes else [source.relative])]
    stems = [(place, str(PurePosixPath(place).with_suffix(""))) for place in dict.fromkeys(places)]
    names = (
        stem + suffix
        for pair in stems
        for each in _SUFFIXES
        for stem in pair
        for suffix in (each, each.upper())
    )
    top = os.path.abspath(folder)
    paths = (os.path.join(top, name) for name in names)
    return next(filter(os.path.isfile, paths), os.path.join(top, f"{stems[-1][1]}.png"))


def read_mask(path: str) -> np.ndarray:
    """As `mask=` takes it."""
    if not os.path.exists(path):
        raise ValueError(f"it has no mask; expected {path}, or that name in another format")
    if path.lower().endswith(".npy"):
        try:
            return np.asarray(np.load(path, allow_pickle=False))
        except (ValueError, EOFError) as error:
            raise ValueError(f"cannot read {path}: {error}") from None
    with open(path, "rb") as file:
        lossy = file.read(2) == b"\xff\xd8"
    return mask_of_raster(read_raster(path, stored=True), lossy)
