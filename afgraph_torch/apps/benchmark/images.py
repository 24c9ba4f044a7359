"""The images that are timed."""

from collections.abc import Sequence
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data

from ...images.checked import load_image
from ...images.overlays import to_pixels
from ...io.names import is_image_name

Images = Sequence[np.ndarray]

SIZE = (481, 321)
TWELVE_MEGAPIXELS = (4243, 2829)

_PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket")


def load_images(folder: Path | None, count: int) -> list[np.ndarray]:
    """`count` landscape images of 481 x 321, repeated if there are fewer."""
    if folder is None:
        found = [getattr(data, name)() for name in _PHOTOGRAPHS]
    else:
        paths = sorted(filter(is_image_name, folder.rglob("*")))[:count]
        found = [to_pixels(load_image(path)) for path in paths]
    if not found:
        raise ValueError(f"found no images in {folder}")
    found = [each.swapaxes(0, 1) if each.shape[0] > each.shape[1] else each for each in found]
    return list(islice(cycle([resized(each, SIZE) for each in found]), count))


def resized(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))


def stacked(images: Images, size: tuple[int, int] | None = None) -> torch.Tensor:
    """`(B, 3, H, W)` uint8."""
    arrays = np.stack([each if size is None else resized(each, size) for each in images])
    return torch.from_numpy(arrays).permute(0, 3, 1, 2).contiguous()


def mosaic(images: Images) -> np.ndarray:
    """Ten tiles. Unlike an enlargement, they have detail in proportion to their pixels."""
    tiles = list(islice(cycle(images), 10))
    return np.vstack([np.hstack(tiles[:5]), np.hstack(tiles[5:])])


def from_a_camera(image: np.ndarray) -> np.ndarray:
    """Enlarged to 12 megapixels, with the grain that a sensor adds."""
    large = resized(image, TWELVE_MEGAPIXELS)
    grain = 3 * np.random.default_rng(0).standard_normal(large.shape, np.float32)
    noisy: np.ndarray = (large + grain).clip(0, 255).astype(np.uint8)
    return noisy
