"""Superpixels kept on disk, keyed by a picture's content and the settings that shape them."""

import hashlib
from contextlib import suppress
from pathlib import Path

from ..cells.container import Superpixels
from ..cells.tables import Cells
from ..images.layout import Layout
from ..images.picture import Picture
from ..presets import Options
from ..superpixels.choice import OVERSEGMENTERS


class CacheEntry:
    """The place in a cache folder of one picture's superpixels."""

    def __init__(self, folder: Path, picture: Picture, options: Options) -> None:
        settings = OVERSEGMENTERS[options.oversegmenter].settings(options, picture.size)
        digest = hashlib.sha256(repr(settings).encode())
        digest.update(picture.rgb.contiguous().numpy().data)
        if picture.mask is not None:
            digest.update(picture.mask.contiguous().numpy().data)
        key = digest.hexdigest()
        self._path, self._size = folder / key[:2] / f"{key}.npz", picture.size

    def load(self) -> Cells | None:
        """None if the entry is absent or damaged."""
        with suppress(OSError, ValueError):
            (cells,) = Superpixels.load(self._path)._cells
            if cells.pixels.shape == self._size:
                return cells
        return None

    def save(self, cells: Cells) -> None:
        Superpixels([cells], Layout.SINGLE).save(self._path)
