"""The stages of the real algorithm, timed as it runs."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ..algorithm import Lap, solve
from ..engine.jobs import Plan
from ..engine.stream import Engine
from ..inputs import Inputs
from ..model import AFGraph, engine_for
from ..partition.solution import Solution
from ..samples import Sample
from .pictures import Images
from .stopwatch import wait_for


class Laps(dict[str, float]):
    """Seconds by stage. Call it with a stage's name as that stage ends."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self.restart()

    def restart(self) -> None:
        self._mark = time.perf_counter()

    def __call__(self, stage: str, _results: Sequence[torch.Tensor] = ()) -> None:
        wait_for(self._device)
        self[stage] = self.get(stage, 0) + time.perf_counter() - self._mark
        self.restart()


def labels_in_laps(
    model: AFGraph, batch: Sequence[Sample], device: torch.device, n_segments: int, lap: Lap
) -> Sequence[torch.Tensor]:
    """The labels of one batch, with `lap` told of every stage on the way."""
    solution = solve(model, batch, device, lap)
    if solution.evidence.grouper is None:  # with one, the cut needs no eigenvectors
        lap("eigenvectors", [1 - solution.tcut.rough_spectrum(solution.usual_need).eigenvalues])
    labels = solution.labels(solution.counts(n_segments))
    lap("cut", labels)
    return labels


def time_stages(model: AFGraph, images: Images, n_segments: int) -> dict[str, float]:
    """Seconds an image in each stage, in the usual batches, with no two stages overlapping."""
    device = engine_for(model).device
    inputs, lap = Inputs(model.options, device, list(images)), Laps(device)
    samples = [inputs.prepare(entry, map) for entry in inputs]
    lap("superpixels")

    def solve_in_laps(batch: Sequence[Sample], device: torch.device) -> Sequence[torch.Tensor]:
        lap.restart()
        return labels_in_laps(model, batch, device, n_segments, lap)

    plan = Plan(lambda sample, _: sample, solve_in_laps, lambda labels: labels)
    list(Engine(device, 1, model.options.batch_size).run(samples, plan))
    return {stage: seconds / len(images) for stage, seconds in lap.items()}


def solved(model: AFGraph, image: np.ndarray, then: Callable[[Solution], Any]) -> Any:
    """What `then` makes of one image's solution."""
    engine = engine_for(model)
    inputs = Inputs(model.options, engine.device, image)
    plan = Plan(inputs.prepare, partial(solve, model), lambda solution: [then(solution)])
    (result,) = engine.results(inputs, plan)
    return result
