"""A folder of masks that mirrors the pictures."""

import os
from pathlib import Path, PurePosixPath

import numpy as np

from ..io.decoding import read_raster
from ..io.names import READABLE

_SUFFIXES = (".png", ".tif", ".tiff", ".npy", *sorted(READABLE - {".png", ".tif", ".tiff"}))


def find_mask(folder: Path, relative: str) -> str:
    """For `a/b.jpg`: `a/b.jpg.png`, else `a/b.png`, in any format. If none exists, the latter."""
    stems = relative, str(PurePosixPath(relative).with_suffix(""))
    names = (
        stem + suffix for each in _SUFFIXES for stem in stems for suffix in (each, each.upper())
    )
    top = os.path.abspath(folder)
    paths = (os.path.join(top, name) for name in names)
    return next(filter(os.path.isfile, paths), os.path.join(top, f"{stems[1]}.png"))


def read_mask(path: str) -> np.ndarray:
    """`(H, W)`: True where the file is neither zero, nor nodata, nor mostly transparent."""
    if not os.path.exists(path):
        raise ValueError(f"it has no mask; expected {path}, or that name in another format")
    if path.lower().endswith(".npy"):
        try:
            kept: np.ndarray = np.nan_to_num(np.load(path, allow_pickle=False)) != 0
        except (ValueError, EOFError) as error:
            raise ValueError(f"cannot read {path}: {error}") from None
        return kept
    raster = read_raster(path)
    values = raster.pixels[..., list(raster.colours or [0])]
    with open(path, "rb") as file:
        lossy = file.read(2) == b"\xff\xd8"  # a JPEG's black is not quite zero
    kept = np.asarray((values > 127 if lossy else np.nan_to_num(values) != 0).any(-1))
    if raster.alpha is not None:
        alpha = raster.pixels[..., raster.alpha]
        opaque = alpha > alpha.max() / 2
        # A shape may be drawn in alpha alone, in any colour.
        kept = opaque if not opaque.all() and not (kept & opaque).any() else kept & opaque
    if raster.nodata is not None:
        kept &= (values != raster.nodata).any(-1)
    return kept if raster.kept is None else kept & raster.kept
