"""Folders that mirror the images: of masks, or of label maps from elsewhere."""

import os
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np

from ..images.masks import mask_of_raster
from ..io.decoding import read_raster
from ..io.identity import fingerprint
from ..io.label_maps import load_array
from ..io.mask_names import AffixedMasks
from ..io.names import READABLE
from .records import Frame
from .sources import Source

if TYPE_CHECKING:
    from ..io.frame_maps import FrameMaps

_SUFFIXES = (".png", ".tif", ".tiff", ".npy", *sorted(READABLE - {".png", ".tif", ".tiff"}))


class MirrorFolder:
    """Finds each image's map in a folder."""

    def __init__(self, folder: Path) -> None:
        self._top, self._affixed = os.path.abspath(folder), AffixedMasks(_SUFFIXES)

    def find(self, source: Source) -> str:
        """For `a/b.jpg`, try `a/b.jpg.png`, `a/b.png` and `a/b_masks.png`, in any format.

        If none exists, it gives `a/b.png`. Where the run has several input folders, the map may
        lie under that folder's name. It must, if another input has the same relative name.
        """
        places = [
            source.qualified or source.relative,
            *([] if source.clashes else [source.relative]),
        ]
        images = [Path(self._top, place) for place in dict.fromkeys(places)]
        paths = (
            f"{stem}{suffix}"
            for image in images
            for each in _SUFFIXES
            for stem in (image, image.with_suffix(""))
            for suffix in (each, each.upper())
        )
        plain = (x for x in paths if os.path.isfile(x) and x != source.path)
        affixed = (str(x) for image in images for x in self._affixed.find(image.parent, image))
        default = os.path.join(self._top, PurePosixPath(places[-1]).with_suffix(".png"))
        return next(plain, None) or next(
            affixed, f"{default}.png" if default == source.path else default
        )


def frame_maps(path: str, frame: Frame | None, position: int | None) -> "FrameMaps | None":
    """Open a file that has a map for each frame of a stack. None if it has one for all."""
    if frame is None or frame.total == 1:
        return None
    maps = _open_frame_maps(path, frame.total, position or 0, repr(fingerprint(path)))
    return maps if maps.is_stack else None


@lru_cache(maxsize=4)
def _open_frame_maps(path: str, count: int, position: int, _state: str) -> "FrameMaps":
    from ..io.frame_maps import FrameMaps  # it imports tifffile

    return FrameMaps(Path(path), count, position)


def close_frame_maps() -> None:
    _open_frame_maps.cache_clear()


def check_exists(path: str, what: str) -> None:
    if not os.path.exists(path):
        raise ValueError(f"it has no {what}; expected {path}, or that name in another format")


def read_mask(path: str, frame: Frame | None = None, position: int | None = None) -> np.ndarray:
    """Read a mask as `mask=` takes it."""
    check_exists(path, "mask")
    if frame is not None and (maps := frame_maps(path, frame, position)):
        return mask_of_raster(maps.raster(frame.number))
    if path.lower().endswith(".npy"):
        try:
            return load_array(Path(path))
        except ValueError as error:
            raise ValueError(f"cannot read {path}: {error}") from None
    with open(path, "rb") as file:
        lossy = file.read(2) == b"\xff\xd8"
    return mask_of_raster(read_raster(path, stored=True), lossy)
