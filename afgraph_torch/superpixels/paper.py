"""The paper's superpixels: mean shift and FH, each at several scales."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ..engine.threads import Map
from ..images.checked import CheckedImage
from ..images.working import Crop, nominal_area, working_copies
from ..intensity.colour import rgb_to_lab
from ..presets import Options
from .cells import Cells, intersect
from .enlarge import enlarge
from .felzenszwalb import Felzenszwalb
from .mean_shift import MeanShift

Setting = tuple[float, float, int]  # sigma, k, minimum area

VERSION = 1  # part of every cache key: raise it when the superpixels change

_MEAN_SHIFT_AREA = 100
_MUTED: tuple[Setting, ...] = ((0.5, 100, 50), (0.8, 200, 100))
_VIVID: tuple[Setting, ...] = ((0.8, 150, 50), (0.8, 200, 100), (0.8, 300, 100))


def oversegment(image: CheckedImage, crop: Crop, options: Options, each: Map = map) -> Cells:
    """All the scales that `options` ask for. `each` may run them on several threads."""
    whole, box = image.rgb.float(), crop.box
    rgb, full = working_copies([whole], [crop])[0].contiguous().numpy(), whole[:, *box].numpy()
    mask = None if image.mask is None else image.mask[box].numpy()
    # Minimum areas follow the image, so the graphs keep their size at any resolution.
    grain = rgb[0].size / nominal_area(full[0].size)
    maps = np.stack(_label_maps(rgb, options, grain, each))
    if rgb.shape == full.shape:
        if mask is not None:
            maps[0, ~mask] = -1
        pixels, labels = intersect(maps)
    else:
        pixels, labels = intersect(maps)
        pixels, source = enlarge(pixels, rgb, np.ascontiguousarray(full), mask)
        labels = labels[:, source]
    if pixels.shape != image.size:
        inside, pixels = pixels, np.full(image.size, -1, np.int32)
        pixels[box] = inside
    return Cells.from_members(pixels, labels)


def _label_maps(rgb: np.ndarray, options: Options, grain: float, each: Map) -> list[np.ndarray]:
    settings = _settings_for(rgb) if options.felzenszwalb == "auto" else options.felzenszwalb
    assert not isinstance(settings, str)
    shared: dict[Any, Any] = {"luv": partial(MeanShift, rgb)} if options.mean_shift else {}
    shared |= {sigma: partial(Felzenszwalb, rgb, sigma) for sigma, _, _ in settings}
    shared = dict(zip(shared, each(_call, shared.values()), strict=True))
    jobs = [
        partial(shared["luv"].segment, radius, _MEAN_SHIFT_AREA * grain)
        for radius in options.mean_shift
    ]
    jobs += [partial(shared[sigma].segment, k * grain**0.5, n * grain) for sigma, k, n in settings]
    return list(each(_call, jobs))


def _call(job: Callable[[], Any]) -> Any:
    return job()


def _settings_for(rgb: np.ndarray) -> Sequence[Setting]:
    """The authors' choice, by the variance of the image's Lab values on a sparse grid."""
    step = max(round(rgb[0].size ** 0.5 / 80), 1)
    with torch.autocast("cpu", enabled=False):
        lab = rgb_to_lab(torch.from_numpy(rgb[:, ::step, ::step].copy())).numpy()
    variances = lab.var((1, 2))
    return _MUTED if variances.sum() < 500 or variances[1:].sum() < 100 else _VIVID
