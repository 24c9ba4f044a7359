"""The stages of the real algorithm, timed as it runs."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..algorithm import solve
from ..engine.jobs import Plan
from ..engine.threads import Map
from ..inputs import Entry, Inputs
from ..model import AFGraph, engine_for
from ..partition.solution import Solution
from ..samples import Sample
from .stopwatch import wait_for


class Laps(dict[str, float]):
    """Seconds by stage. Call it with a stage's name as that stage ends."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._mark = device, time.perf_counter()

    def __call__(self, stage: str) -> None:
        wait_for(self._device)
        started, self._mark = self._mark, time.perf_counter()
        self[stage] = self.get(stage, 0) + self._mark - started


def time_stages(model: AFGraph, image: np.ndarray, n_segments: int) -> Laps:
    """One image from its pixels to its labels."""
    engine = engine_for(model)
    inputs = Inputs(model.options, engine.device, image)
    lap = Laps(engine.device)

    def prepare(entry: Entry, each: Map) -> Sample:
        sample = inputs.prepare(entry, each)
        lap("superpixels")
        return sample

    def cut(solved: Solution) -> Any:
        solved.ready()
        lap("eigenvectors")
        labels = solved.labels(solved.counts(n_segments))
        lap("cut")
        return labels

    list(engine.run(inputs, Plan(prepare, lambda work, on: solve(model, work, on, lap), cut)))
    return lap


def solved(model: AFGraph, image: np.ndarray, then: Callable[[Solution], Any]) -> Any:
    """What `then` makes of one image's solution."""
    inputs = Inputs(model.options, engine_for(model).device, image)
    plan = Plan(inputs.prepare, lambda work, on: solve(model, work, on), lambda s: [then(s)])
    (result,) = engine_for(model).results(inputs, plan)
    return result
