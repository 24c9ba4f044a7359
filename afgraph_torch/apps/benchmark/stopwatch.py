"""Timing with warm-up, synchronisation, spread and peak memory."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch
from skimage.segmentation import felzenszwalb

from ...engine.devices import CPU

Row = dict[str, Any]

_FRESH = 2.0  # seconds for which a yardstick stands


def seconds(job: Callable[[], Any], device: torch.device) -> float:
    wait_for(device)
    started = time.perf_counter()
    job()
    wait_for(device)
    return time.perf_counter() - started


def wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif device.type == "mps":
        torch.mps.synchronize()


@contextmanager
def peak_memory(device: torch.device) -> Iterator[list[float]]:
    """Yields a list that ends up holding the peak in MB: the GPU's tensors, or the process's."""
    peak, process, finished = [0.0], psutil.Process(), threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss / 1e6)

    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        yield peak
        peak[0] = torch.cuda.max_memory_allocated(device) / 1e6
        return
    peak[0], watcher = process.memory_info().rss / 1e6, threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        finished.set()
        watcher.join()


class Case(NamedTuple):
    """One object to time.

    Attributes:
        jobs: each is timed alone, and handles `per_job` images.
        repeats: of all the jobs, if not as many as the user asks for.
        warm_up: by default, the first job.
        in_parts: whether the jobs time themselves, and return seconds an image by part.
    """

    name: str
    jobs: Sequence[Callable[[], Any]]
    per_job: int = 1
    repeats: int | None = None
    warm_up: Callable[[], Any] | None = None
    in_parts: bool = False


class Stopwatch:
    """Collects rows, each against a yardstick: scikit-image's FH on the same images.

    That is timed before and after every measurement, so that a machine's drift cancels.
    """

    def __init__(self, repeats: int, images: Sequence[np.ndarray]) -> None:
        self.repeats, self._probes = repeats, images[:: max(len(images) // 3, 1)][:3]
        self.rows: list[Row] = []
        self._latest = 0.0, -math.inf  # the yardstick, and when it was taken

    def yardstick(self) -> float:
        if time.perf_counter() - self._latest[1] > _FRESH:
            runs = (partial(felzenszwalb, each, 200, 0.8, 100) for each in self._probes)
            self._latest = float(np.mean([seconds(run, CPU) for run in runs])), time.perf_counter()
        return self._latest[0]

    def time(self, section: str, case: Case, device: torch.device) -> None:
        """Add the case's row, or a row for each of its parts."""
        (case.warm_up or case.jobs[0])()
        times, ratios = defaultdict(list), defaultdict(list)
        with peak_memory(device) as peak:
            before = self.yardstick()
            for _ in range(case.repeats or self.repeats):
                runs = [
                    job() if case.in_parts else {"": seconds(job, device) / case.per_job}
                    for job in case.jobs
                ]
                after = self.yardstick()
                for part, spent in (item for run in runs for item in run.items()):
                    times[part].append(spent)
                    ratios[part].append(2 * spent / (before + after))
                before = after
        for part in times:
            low, median, high = np.percentile(times[part], [25, 50, 75]) * 1e3
            self.rows.append({
                "section": section, "name": f"{case.name}: {part}" if part else case.name,
                "device": str(device), "ms": median, "ms_low": low, "ms_high": high,
                "y": float(np.median(ratios[part])), "peak_mb": peak[0],
            })  # fmt: skip
