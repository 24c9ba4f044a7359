"""Whether a device gives the CPU's labels; and if not, which stage is the first at fault."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...api.inputs import Inputs
from ...api.model import AFGraph, pipeline_of
from ...engine.devices import CPU, first_sentence
from ...engine.precision import full_precision
from ...engine.transfers import download
from ...metrics import evaluate
from .images import Images
from .sections import K
from .stages import labels_by_stages

_MIN_RAND, _MAX_DIFFERENCE = 0.99, 0.01


class Trace(dict[str, list[np.ndarray]]):
    """The results of each stage that ended, in order; and the error that stopped the rest."""

    error: str | None = None

    def __init__(self, images: Images, device: torch.device, preset: str) -> None:
        try:
            model = AFGraph(preset, device=device)
            inputs = Inputs(pipeline_of(model), device, list(images))
            batch = [inputs.prepare(entry, map) for entry in inputs]
            with torch.inference_mode(), full_precision(device):
                labels_by_stages(model, batch, device, K, self._keep)
        except Exception as error:
            self.error = named(error)

    def _keep(self, stage: str, results: Sequence[Tensor]) -> None:
        self[stage] = download(*results)


def named(error: Exception) -> str:
    return f"{type(error).__name__}: {first_sentence(error)}"


def check(images: Images, device: torch.device, preset: str) -> dict[str, Any]:
    """The Rand index between this device's labels and the CPU's, and any stage at fault."""
    expected, found = Trace(images, CPU, preset), Trace(images, device, preset)
    report = {"device": str(device), "preset": preset, "error": found.error or expected.error}
    if report["error"]:
        stage = next((stage for stage in expected if stage not in found), None)
        return {**report, "median": None, "least": None, "agrees": False, "stage": stage}
    scores = [evaluate(*pair)["pri"] for pair in zip(found["cut"], expected["cut"], strict=True)]
    median = float(np.median(scores))
    agrees = median >= _MIN_RAND
    differing = (stage for stage in expected if _differ(expected[stage], found[stage]))
    stage = None if agrees else next(differing, "cut")
    return {**report, "median": median, "least": min(scores), "agrees": agrees, "stage": stage}


def _differ(expected: list[np.ndarray], found: list[np.ndarray]) -> bool:
    """Compare two results by their quantiles.

    Two devices may list the same cells or edges in another order.
    """
    ours, theirs = (
        np.quantile(np.concatenate([x.ravel() for x in each], dtype=float), np.linspace(0, 1, 201))
        for each in (expected, found)
    )
    return not np.linalg.norm(ours - theirs) <= _MAX_DIFFERENCE * np.linalg.norm(ours)
