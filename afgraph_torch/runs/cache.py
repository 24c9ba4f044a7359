"""Superpixels kept on disk, keyed by a picture's content and the settings that shape them."""

import hashlib
from pathlib import Path

from ..images.layout import Layout
from ..images.picture import Picture, load_picture
from ..inputs import Sample
from ..presets import Options
from ..superpixels.container import Superpixels
from ..superpixels.scales import ALGORITHM_VERSION, oversegment


def load_sample(path: str | Path, options: Options, cache: Path | None) -> Sample:
    """Read a picture and over-segment it, unless `cache` holds a sound entry for it."""
    picture = load_picture(path)
    if cache is None:
        return Sample(picture, oversegment(picture, options))
    key = _key(picture, options)
    entry = cache / key[:2] / f"{key}.npz"
    try:
        (cells,) = Superpixels.load(entry)._cells
        if cells.pixels.shape == picture.size:
            return Sample(picture, cells)
    except (OSError, ValueError):
        pass  # absent or damaged
    cells = oversegment(picture, options)
    Superpixels([cells], Layout.SINGLE).save(entry)
    return Sample(picture, cells)


def _key(picture: Picture, options: Options) -> str:
    settings = (options.mean_shift, options.felzenszwalb, options.working_pixels)
    digest = hashlib.sha256(repr((ALGORITHM_VERSION, picture.size, settings)).encode())
    digest.update(picture.rgb.contiguous().numpy().data)
    return digest.hexdigest()
