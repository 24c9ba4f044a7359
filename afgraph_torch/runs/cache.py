"""Superpixels kept on disk, keyed by an image's content and the settings that shape them."""

import hashlib
from contextlib import suppress
from pathlib import Path

from ..images.checked import CheckedImage
from ..images.layout import Layout
from ..superpixels.cells import Cells
from ..superpixels.container import Superpixels


class CacheEntry:
    """The place in a cache folder of one image's superpixels."""

    def __init__(self, folder: Path, image: CheckedImage, settings: tuple[object, ...]) -> None:
        digest = hashlib.sha256(repr(settings).encode())
        digest.update(image.rgb.contiguous().numpy().data)
        if image.mask is not None:
            digest.update(image.mask.contiguous().numpy().data)
        key = digest.hexdigest()
        self._path, self._size = folder / key[:2] / f"{key}.npz", image.size

    def load(self) -> Cells | None:
        """Read the cached cells, or return None if the entry is absent or damaged."""
        with suppress(OSError, ValueError):
            (cells,) = Superpixels.load(self._path)._cells
            if cells.pixels.shape == self._size:
                return cells
        return None

    def save(self, cells: Cells) -> None:
        Superpixels([cells], Layout.SINGLE).save(self._path)
