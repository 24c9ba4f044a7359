"""The working copy: the part of an image that counts, at a size that is quick to segment."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from ..engine.transfers import move_all, upload
from ..intensity.ranges import Box
from ..linalg.grouping import nearest_positions
from .checked import CheckedImage
from .holes import nearest_kept

NOMINAL_AREAS = 40_000, 200_000


class Crop(NamedTuple):
    """How an image becomes its working copy, which no masked pixel touches.

    Attributes:
        box: the part of the image that the copy covers.
        size: the copy's height and width.
        holes: where the box has masked pixels, two `(h, w)` maps. The first is the flat place
            of the nearest kept pixel, and the second the share of that pixel that is kept.
    """

    box: Box
    size: tuple[int, int]
    holes: tuple[Tensor, ...] = ()

    @property
    def zoom(self) -> float:
        """Pixels of the image to one of the copy."""
        return math.prod(span.stop - span.start for span in self.box) / math.prod(self.size)


def nominal_area(pixels: int) -> int:
    """The nearest image area at which the paper's settings hold unscaled."""
    return min(max(pixels, NOMINAL_AREAS[0]), NOMINAL_AREAS[1])


def working_size(height: int, width: int, limit: int | None) -> tuple[int, int]:
    """About the same shape, in at most `limit` pixels."""
    if limit is None or height * width <= limit:
        return height, width
    factor = math.sqrt(limit / (height * width))
    return min(max(int(height * factor), 1), limit), min(max(int(width * factor), 1), limit)


def find_crop(image: CheckedImage, limit: int | None, holes: bool = True) -> Crop:
    """Find the unmasked part of an image, and its working size.

    To find the `holes` too, an image's mask must be on the host.
    """
    box = image.box
    size = working_size(box[0].stop - box[0].start, box[1].stop - box[1].start, limit)
    if not holes or image.mask is None or image.empty or image.mask[box].all():
        return Crop(box, size)
    cover = reduce_by_means(image.mask[box][None].float(), size)[0]
    y, x = nearest_kept((cover == 0).numpy())
    nearest = torch.from_numpy(y * size[1] + x)
    return Crop(box, size, (nearest, cover.flatten()[nearest]))


def working_copies(images: Sequence[Tensor], crops: Sequence[Crop]) -> list[Tensor]:
    """Crop, reduce and fill the holes of `(3, H, W)` images that are on one device."""
    holes = iter(move_all([each for crop in crops for each in crop.holes], images[0].device))
    copies = []
    for rgb, crop in zip(images, crops, strict=True):
        copy = reduce_by_means(rgb[:, *crop.box], crop.size)
        if crop.holes:
            nearest, cover = next(holes), next(holes)
            filled = copy.flatten(1).index_select(1, nearest.flatten()).view_as(copy)
            copy = (filled / cover).clamp(max=1)
        copies.append(copy)
    return copies


def positions_in_copy(length: int, span: slice, reduced: int) -> np.ndarray:
    """For each place along one side of an image, find the nearest in a resized copy of `span`.

    The span may reach beyond the image.
    """
    places = (np.arange(length) - span.start).clip(0, span.stop - span.start - 1)
    return nearest_positions(span.stop - span.start, reduced)[places]


def block_bounds(size: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The first place, and the one after the last, that each of `blocks` covers among `size`."""
    steps = np.arange(blocks + 1) * size
    return steps[:-1] // blocks, -(-steps[1:] // blocks)


def reduce_by_means(planes: Tensor, size: tuple[int, int]) -> Tensor:
    """Means over blocks.

    Off the CPU they are two products. Pooling has no deterministic backward pass on CUDA, and on
    MPS it needs sizes that divide.
    """
    if planes.shape[1:] == size:
        return planes
    if planes.is_cpu:
        return adaptive_avg_pool2d(planes, size)
    down, across = (_averaging(*pair, planes) for pair in zip(planes.shape[1:], size, strict=True))
    return (down @ planes @ across.T).clamp(max=1)


def _averaging(size: int, blocks: int, like: Tensor) -> Tensor:
    """`(blocks, size)`: each row holds the weights of one block's mean."""
    first, stop = upload(block_bounds(size, blocks), like.device, like.dtype)[..., None]
    places = torch.arange(size, device=like.device, dtype=like.dtype)
    return ((places >= first) & (places < stop)) / (stop - first)
