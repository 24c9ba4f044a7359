"""Images of a segmentation. Each takes `(H, W, 3)` uint8 pixels and `(H, W)` labels."""

import numpy as np
from PIL import Image

from .checked import CheckedImage, on_host


def to_pixels(image: CheckedImage) -> np.ndarray:
    """`(H, W, 3)` uint8."""
    return on_host([image])[0].rgb.mul(255).round_().byte().permute(1, 2, 0).contiguous().numpy()


def boundaries(pixels: np.ndarray, labels: np.ndarray, cased: bool = False) -> Image.Image:
    """Draw yellow lines, thick enough to see on the whole image; if `cased`, with a shadow."""
    reach = min(1 + max(labels.shape) // 1500, max(labels.shape))
    line = np.zeros(labels.shape, bool)
    for marks, values in ((line, labels), (line.T, labels.T)):
        differs = values[reach:] != values[:-reach]
        marks[reach:] |= differs
        marks[:-reach] |= differs
    drawn = pixels.copy()
    if cased:
        drawn[1:, 1:][line[:-1, :-1]] = 0
    drawn[line] = (255, 220, 0)
    return Image.fromarray(drawn)


def mean_colour(pixels: np.ndarray, labels: np.ndarray) -> Image.Image:
    """Each segment in its mean colour. Masked pixels are black, as they are in `pixels`."""
    labels = labels + 1
    flat = labels.ravel()
    totals = np.stack([np.bincount(flat, pixels[..., c].ravel()) for c in range(3)], 1)
    means = totals / np.bincount(flat).clip(1)[:, None]
    return Image.fromarray(np.rint(means).astype(np.uint8)[labels])


DRAWINGS = {"boundaries": boundaries, "mean": mean_colour}


def strength_map(strength: np.ndarray) -> Image.Image:
    """`(H, W)` boundary strengths in [0, 1], dark on white."""
    return Image.fromarray(np.rint(255 * (1 - strength)).astype(np.uint8))
