"""Filling masked pixels from the nearest unmasked ones."""

import numpy as np


def nearest_kept(masked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the row and column of the nearest False pixel, all over an `(H, W)` mask."""
    from scipy.ndimage import distance_transform_edt  # slow to import, and seldom needed

    y, x = distance_transform_edt(masked, return_distances=False, return_indices=True)
    return y, x


def fill_masked(labels: np.ndarray) -> np.ndarray:
    """Each masked pixel takes the nearest label, so that it draws no boundary."""
    return labels if labels.min() >= 0 else labels[nearest_kept(labels < 0)]
