"""The working copy: the part of a picture that counts, at a size that is quick to segment."""

import math

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from .picture import Picture

Box = tuple[slice, slice]


def nominal_area(pixels: int) -> int:
    """The nearest picture area at which the paper's settings hold unscaled."""
    return min(max(pixels, 40_000), 200_000)


def working_copy(picture: Picture, limit: int | None) -> tuple[Tensor, Box]:
    """Crop to the mask, reduce to `limit` pixels, and fill holes from the nearest kept pixel.

    Returns:
        `(3, h, w)`, which no left-out pixel has touched, and the part of the picture it covers.
    """
    if picture.mask is None:
        return _reduce(picture.rgb, limit), (slice(0, picture.size[0]), slice(0, picture.size[1]))
    from scipy.ndimage import distance_transform_edt

    mask = picture.mask.cpu()
    rows, columns = mask.any(1).nonzero(), mask.any(0).nonzero()
    box = slice(int(rows[0]), int(rows[-1]) + 1), slice(int(columns[0]), int(columns[-1]) + 1)
    rgb = _reduce(picture.rgb[:, *box], limit)
    if mask[box].all():
        return rgb, box
    cover = _reduce(mask[box][None].float(), limit)[0]
    holes = (cover == 0).numpy()
    nearest = distance_transform_edt(holes, return_distances=False, return_indices=True)
    y, x = torch.from_numpy(nearest).to(rgb.device)
    return (rgb[:, y, x] / cover.to(rgb)[y, x]).clamp(max=1), box


def _reduce(planes: Tensor, limit: int | None) -> Tensor:
    height, width = planes.shape[1:]
    if limit is None or height * width <= limit:
        return planes
    factor = math.sqrt(limit / (height * width))
    rows, columns = (min(max(int(side * factor), 1), limit) for side in (height, width))
    return adaptive_avg_pool2d(planes, (rows, columns))
