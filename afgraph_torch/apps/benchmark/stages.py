"""The stages of the real algorithm, timed as it runs."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ...api.inputs import Inputs
from ...api.model import AFGraph, engine_for, pipeline_of
from ...engine.jobs import Plan
from ...engine.stream import Engine
from ...partition.solution import Solution
from ...pipeline.algorithm import solve
from ...pipeline.oversegmenting import StageHook
from ...pipeline.samples import Sample
from .images import Images
from .stopwatch import wait_for


class StageTimer(dict[str, float]):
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


def labels_by_stages(
    model: AFGraph,
    batch: Sequence[Sample],
    device: torch.device,
    n_segments: int,
    on_stage: StageHook,
) -> Sequence[torch.Tensor]:
    """The labels of one batch, with `on_stage` told of every stage on the way."""
    solution = solve(pipeline_of(model), batch, device, on_stage)
    if (request := solution.partitioner.eigenvectors(solution.graph)) is not None:
        on_stage("eigenvectors", [1 - solution.graph.tcut.rough_spectrum(request).eigenvalues])
    labels = solution.labels(solution.counts(n_segments))
    on_stage("cut", labels)
    return labels


def time_stages(model: AFGraph, images: Images, n_segments: int) -> dict[str, float]:
    """Seconds an image in each stage, in the usual batches, with no two stages overlapping."""
    device = engine_for(model).device
    inputs, on_stage = Inputs(pipeline_of(model), device, list(images)), StageTimer(device)
    samples = [inputs.prepare(entry, map) for entry in inputs]
    on_stage("superpixels")

    def solve_by_stages(batch: Sequence[Sample], device: torch.device) -> Sequence[torch.Tensor]:
        on_stage.restart()
        return labels_by_stages(model, batch, device, n_segments, on_stage)

    plan = Plan(lambda sample, _: sample, solve_by_stages, lambda labels: labels)
    list(Engine(device, 1, model.options.batch_size).run(samples, plan))
    return {stage: seconds / len(images) for stage, seconds in on_stage.items()}


def solved(model: AFGraph, image: np.ndarray, then: Callable[[Solution], Any]) -> Any:
    """What `then` makes of one image's solution."""
    engine, pipeline = engine_for(model), pipeline_of(model)
    inputs = Inputs(pipeline, engine.device, image)
    plan = Plan(inputs.prepare, partial(solve, pipeline), lambda solution: [then(solution)])
    (result,) = engine.results(inputs, plan)
    return result
