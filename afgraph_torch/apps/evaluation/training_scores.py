"""The short score that `afgraph fit` prints of its own training images."""

import math

from tqdm import tqdm

from ...api.model import AFGraph
from ...datasets.folder import SegmentationDataset
from ..runs.streaming import Runner
from .protocols import Extras, summarise
from .scoring import score_model

_MAX_IMAGES = 200  # of a data set, evenly spaced, so that scoring stays short beside the fit

_REGIONS = "PRI {pri:.3f}, VoI {voi:.3f}, covering {covering:.3f}"
_OBJECTS = "overlap {overlap:.3f}, found {found:.3f}, median segments {segments:g}"


def training_score(model: AFGraph, dataset: SegmentationDataset, objects: bool) -> str:
    """Of the automatic cut, as `afgraph evaluate` computes it.

    Args:
        objects: whether to give the objects' overlap, with 0 as background, if there are any.
    """
    indices = range(0, len(dataset), math.ceil(len(dataset) / _MAX_IMAGES))
    extras = Extras("background" if objects else None)
    outcomes = score_model(Runner(model), dataset, indices, 1, extras)
    results = [
        each for _, each in tqdm(outcomes, "scoring", len(indices), leave=False, disable=None)
    ]
    sweeps = [each for each in results if not isinstance(each, str)]
    if not sweeps:
        return f"no score ({results[0]})"
    scores = summarise(sweeps)["automatic"]
    line = (_OBJECTS if "overlap" in scores else _REGIONS).format(**scores)
    return f"{line} on {len(sweeps)} training image{'s' * (len(sweeps) > 1)}"
