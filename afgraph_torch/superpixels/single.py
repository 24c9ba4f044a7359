"""The two over-segmenters, callable on their own."""

import torch
from torch import Tensor

from ..images.checked import ImageLike, load_image, on_host
from ..presets import Options, check_count, check_felzenszwalb, check_number
from .felzenszwalb import Felzenszwalb
from .mean_shift import MeanShift

_AS_GIVEN = Options(value_range="full")  # their thresholds are in the image's own units


def mean_shift(image: ImageLike, range_radius: float = 7, min_size: int = 100) -> Tensor:
    """Edge-aware mean shift in Luv, with a spatial radius of 7, at the image's own size.

    Args:
        image: one, as for `segment`. Its values are not stretched.
        range_radius: how far colours may differ, in Luv. A larger one gives larger regions.
        min_size: the minimum area of a region, in pixels.

    Returns:
        `(H, W)` int64 labels on the image's device, numbered by their first pixel.
    """
    radius, least = check_number("range_radius", range_radius), check_count("min_size", min_size, 0)
    checked = load_image(image, options=_AS_GIVEN)
    labels = MeanShift(on_host([checked])[0].rgb.contiguous().numpy()).segment(radius, least)
    return torch.from_numpy(labels).long().to(checked.values.device)


def felzenszwalb(
    image: ImageLike, scale: float = 200, sigma: float = 0.8, min_size: int = 100
) -> Tensor:
    """Felzenszwalb-Huttenlocher at the image's own size; the arguments are scikit-image's.

    Args:
        image: one, as for `segment`. Its values are not stretched.
        scale: a larger one gives larger regions.
        sigma: of the Gaussian blur that comes first, in pixels.
        min_size: the minimum area of a region, in pixels.

    Returns:
        `(H, W)` int64 labels on the image's device, numbered by their first pixel.
    """
    sigma, scale, min_size = check_felzenszwalb(sigma, scale, min_size)
    checked = load_image(image, options=_AS_GIVEN)
    sorted_edges = Felzenszwalb(on_host([checked])[0].rgb.contiguous().numpy(), sigma)
    return torch.from_numpy(sorted_edges.segment(scale, min_size)).long().to(checked.values.device)
