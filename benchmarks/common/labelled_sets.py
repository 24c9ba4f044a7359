"""The sets of labelled objects that the benchmarks use, and timing by turns."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import afgraph_torch as af

WITH_VOID = ("streets", "aerial")  # 0 is not scored in these, and is background in the others


def least_area(name: str) -> int:
    """Of an object that is scored, in pixels."""
    return 30 if name == "nuclei" else 100


def read_set(root: Path, name: str) -> tuple[list[Path], list[np.ndarray]]:
    """The images of a set's val split, and their masks with -1 for void."""
    data = af.datasets.LabelledFolder(root / name / "val")
    masks = [data.ground_truths(number)[0].numpy() for number in range(len(data))]
    return data.images, [np.where(x > 0, x, -1) if name in WITH_VOID else x for x in masks]


def seconds_by_turns(jobs: dict[str, Callable[[], object]], turns: int = 5) -> dict[str, float]:
    """Each job's median, after a warm-up. They take turns, so that a machine's drift cancels."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(turns + 1):
        for name, job in jobs.items():
            started = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - started)
    return {name: float(np.median(own[1:])) for name, own in times.items()}
