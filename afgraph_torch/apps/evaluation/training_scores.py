"""The short score that `afgraph fit` prints of its own training images."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from ...api.model import AFGraph
from ...datasets.folder import SegmentationDataset
from ...engine.jobs import Job
from ...engine.transfers import download
from ...images.checked import CheckedImage
from ...metrics.objects import LEAST_AREA, running_overlaps
from ...partition.solution import Solution
from ...pipeline.samples import Sample
from ...pipeline.stages import Pipeline
from ...runs.streaming import Runner
from ...wording import counted
from .protocols import Extras, summarise
from .scoring import score_model

_MAX_IMAGES = 200  # of a data set, evenly spaced, so that scoring stays short beside the fit

_PROPOSALS, _MAX_RANKED_IMAGES = 100, 20

_REGIONS = "PRI {pri:.3f}, VoI {voi:.3f}, covering {covering:.3f}"
_OBJECTS = "overlap {overlap:.3f}, found {found:.3f}, median segments {segments:g}"


def training_score(model: AFGraph, dataset: SegmentationDataset, objects: bool) -> str:
    """Score the automatic cut, as `afgraph evaluate` does.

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
    if objects and "overlap" in scores:
        line += (
            f", overlap of {_PROPOSALS} proposals {_proposal_overlap(model, dataset, indices):.3f}"
        )
    return f"{line} on {counted(len(sweeps), 'training image')}"


def _proposal_overlap(
    model: AFGraph, dataset: SegmentationDataset, indices: Sequence[int]
) -> float:
    """Measure the proposals' overlap on a few images, against their first annotator."""

    def read(index: int, pipeline: Pipeline) -> CheckedImage:
        return dataset._read_image(index, pipeline.options)

    def collect(solution: Solution) -> list[tuple[np.ndarray, Any]]:
        maps = download(*solution.cells.pixels)
        return list(zip(maps, solution.graph.candidates(), strict=True))

    def overlaps(job: Job[Sample, tuple[np.ndarray, Any]]) -> list[float]:
        truth = dataset.ground_truths(job.item)[0].numpy()
        if job.result is None or job.result[0].shape != truth.shape:
            return []
        cells, regions = job.result[0], job.result[1].ranked(_PROPOSALS).regions
        masks = (np.isin(cells, regions.cells_of(row)) for row in range(len(regions.spans)))
        return list(running_overlaps(masks, truth, LEAST_AREA)[-1])

    few = indices[:: math.ceil(len(indices) / _MAX_RANKED_IMAGES)]
    found = [each for own in Runner(model).run(few, read, collect, overlaps) for each in own]
    return sum(found) / (len(found) or math.nan)
