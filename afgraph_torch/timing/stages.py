"""The stages of the real algorithm, timed as it runs."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ..algorithm import solve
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

    def __call__(self, stage: str) -> None:
        wait_for(self._device)
        self[stage] = self.get(stage, 0) + time.perf_counter() - self._mark
        self.restart()


def time_stages(model: AFGraph, images: Images, n_segments: int) -> dict[str, float]:
    """Seconds an image in each stage, in the usual batches, with no two stages overlapping."""
    device = engine_for(model).device
    inputs, lap = Inputs(model.options, device, list(images)), Laps(device)
    samples = [inputs.prepare(entry, map) for entry in inputs]
    lap("superpixels")

    def solve_in_laps(batch: Sequence[Sample], device: torch.device) -> Solution:
        lap.restart()
        solution = solve(model, batch, device, lap).ready()
        lap("eigenvectors")
        return solution

    def cut(solution: Solution) -> Sequence[torch.Tensor]:
        labels = solution.labels(solution.counts(n_segments))
        lap("cut")
        return labels

    plan = Plan(lambda sample, _: sample, solve_in_laps, cut)
    list(Engine(device, 1, model.options.batch_size).run(samples, plan))
    return {stage: seconds / len(images) for stage, seconds in lap.items()}


def solved(model: AFGraph, image: np.ndarray, then: Callable[[Solution], Any]) -> Any:
    """What `then` makes of one image's solution."""
    engine = engine_for(model)
    inputs = Inputs(model.options, engine.device, image)
    plan = Plan(inputs.prepare, partial(solve, model), lambda solution: [then(solution)])
    (result,) = engine.results(inputs, plan)
    return result
