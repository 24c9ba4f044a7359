"""Whether a device gives the CPU's proposals, and finds the CPU's objects by example."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from skimage import data
from torchvision.ops import box_iou

from ...api.model import AFGraph
from ...engine.devices import CPU
from ...metrics import evaluate
from ...regions.finder.model import ObjectFinder
from .checking import named
from .images import Images

_PROPOSALS, _MIN_AGREEMENT = 20, 0.95


def check_objects(images: Images, device: torch.device) -> list[dict[str, Any]]:
    """Reports of the form that `check` gives."""
    return [
        _report("proposals", "mean IoU of their boxes", device, lambda: _proposals(images, device)),
        _report("the finder", "Rand index", device, lambda: _finder(device)),
    ]


def _report(
    what: str, measure: str, device: torch.device, scores: Callable[[], list[float]]
) -> dict[str, Any]:
    report = {"device": str(device), "preset": what, "measure": measure, "stage": None}
    try:
        found = scores()
    except Exception as error:
        return report | {"error": named(error), "median": None, "least": None, "agrees": False}
    median = float(np.median(found))
    return report | {
        "error": None,
        "median": median,
        "least": min(found),
        "agrees": median >= _MIN_AGREEMENT,
    }


def _proposals(images: Images, device: torch.device) -> list[float]:
    """Two regions of nearly the same score may change places, so the device's list is longer."""
    expected = AFGraph("objects", device=CPU).embed(list(images)).proposals(_PROPOSALS)
    found = AFGraph("objects", device=device).embed(list(images)).proposals(2 * _PROPOSALS)
    pairs = zip(expected, found, strict=True)
    return [float(box_iou(one.boxes, other.boxes.cpu()).amax(1).mean()) for one, other in pairs]


def _finder(device: torch.device) -> list[float]:
    """Fit a finder on the top rows of scikit-image's coins, marked by their size."""
    coins = data.coins()
    segments = AFGraph("objects", device=CPU)(coins).numpy()
    areas = np.bincount(segments.ravel())[segments]
    mask = np.where((areas > 500) & (areas < 5000), segments + 1, 0)
    mask[160:] = -1
    expected, found = (ObjectFinder(device=x).fit(coins, mask)(coins).cpu() for x in (CPU, device))
    return [evaluate(found, expected)["pri"]]
