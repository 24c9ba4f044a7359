"""Objects that stand out by their colour alone, which needs no labels.

People leave windows, roofs and signs unmarked, and a network learns to overlook them. These
patches serve as pseudo-labels against that.
"""

import numpy as np
import torch

from ...intensity.colour import rgb_to_lab
from ...kernels.regions import crossings, sums
from ...superpixels.single import felzenszwalb

_MIN_AREA, _MAX_AREA = 50, 8000
_MAX_RAGGEDNESS = 50  # perimeter squared over area; a square has 16, and a disc 20
_MIN_CONTRAST, _GAP_CONTRAST = 10.0, 4.0  # in Lab: the outline's mean, and the most at a gap in it


def contrasting_patches(rgb: np.ndarray) -> np.ndarray:
    """`(H, W)` labels of the compact patches of `(H, W, 3)` that differ from all around; else 0."""
    planes = torch.from_numpy(rgb).permute(2, 0, 1).contiguous()
    pieces = felzenszwalb(planes, scale=200, sigma=0.8, min_size=_MIN_AREA).int().numpy()
    flat, count = pieces.ravel(), int(pieces.max()) + 1
    areas = np.bincount(flat)
    means = sums(flat, rgb.reshape(-1, 3), count) / areas[:, None]
    colours = rgb_to_lab(torch.from_numpy(means.T[..., None]))[..., 0].T.numpy()
    sides = flat[crossings(pieces)].T
    steps = np.tile(np.linalg.norm(colours[sides[0]] - colours[sides[1]], axis=1), 2)
    outline, contrast, gaps = (
        np.bincount(sides.ravel(), each, count) for each in (None, steps, steps < _GAP_CONTRAST)
    )
    chosen = (areas < _MAX_AREA) & (outline**2 < _MAX_RAGGEDNESS * areas)
    chosen &= (contrast > _MIN_CONTRAST * outline) & (gaps < outline / 4)
    return np.where(chosen[pieces], pieces + 1, 0)
