"""Things that stand out by their colour alone, which needs no labels.

People leave windows, roofs and signs unmarked, and a network learns to overlook them. It is told
of these patches, so that it does not.
"""

import numpy as np
import torch

from ..kernels.regions import crossings, sums
from ..superpixels.single import felzenszwalb
from ..tones.colour import rgb_to_lab

_LEAST_AREA, _MOST_AREA = 50, 8000
_RAGGED = 50  # outline squared over area; a square has 16, and a disc 20
_PLAIN, _FAINT = 10.0, 4.0  # steps in Lab: along the outline on average, and at a gap in it


def contrasting_patches(rgb: np.ndarray) -> np.ndarray:
    """`(H, W)` labels of the compact patches of `(H, W, 3)` that differ from all around; else 0."""
    planes = torch.from_numpy(rgb).permute(2, 0, 1).contiguous()
    pieces = felzenszwalb(planes, scale=200, sigma=0.8, min_size=_LEAST_AREA).int().numpy()
    flat, count = pieces.ravel(), int(pieces.max()) + 1
    areas = np.bincount(flat)
    means = sums(flat, rgb.reshape(-1, 3), count) / areas[:, None]
    colours = rgb_to_lab(torch.from_numpy(means.T[..., None]))[..., 0].T.numpy()
    sides = flat[crossings(pieces)].T
    steps = np.tile(np.linalg.norm(colours[sides[0]] - colours[sides[1]], axis=1), 2)
    outline, contrast, gaps = (
        np.bincount(sides.ravel(), each, count) for each in (None, steps, steps < _FAINT)
    )
    chosen = (areas < _MOST_AREA) & (outline**2 < _RAGGED * areas)
    chosen &= (contrast > _PLAIN * outline) & (gaps < outline / 4)
    return np.where(chosen[pieces], pieces + 1, 0)
