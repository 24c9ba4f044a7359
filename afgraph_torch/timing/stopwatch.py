"""Timing with warm-up, synchronisation, spread and peak memory."""

import platform
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from skimage.segmentation import felzenszwalb

from ..engine.devices import CPU, DeviceError, check_device

Row = dict[str, Any]


def devices() -> list[torch.device]:
    """The CPU, and every GPU that works."""
    found = [CPU]
    for index in range(torch.cuda.device_count()):
        try:
            found.append(check_device(f"cuda:{index}"))
        except DeviceError as error:
            print(f"afgraph: {error}", file=sys.stderr)
    return found


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    name = next(names, platform.processor() or platform.machine())
    return f"{name}, {torch.get_num_threads()} threads"


def seconds(job: Callable[[], Any], device: torch.device) -> float:
    wait_for(device)
    started = time.perf_counter()
    job()
    wait_for(device)
    return time.perf_counter() - started


def wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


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


class Stopwatch:
    """Collects rows, each against the yardstick Y: scikit-image's FH on the same images.

    Y is timed before and after every measurement, so that a machine's drift cancels.
    """

    def __init__(self, repeats: int) -> None:
        self.repeats = repeats
        self.rows: list[Row] = []

    def yardstick(self, images: Sequence[np.ndarray]) -> float:
        cpu = torch.device("cpu")
        times = [seconds(partial(felzenszwalb, each, 200, 0.8, 100), cpu) for each in images]
        return float(np.mean(times))

    def time(
        self,
        section: str,
        name: str,
        device: torch.device,
        jobs: Sequence[Callable[[], Any]],
        images: Sequence[np.ndarray],
        per_job: int = 1,
        repeats: int | None = None,
    ) -> None:
        """Time each of `jobs`, which handles `per_job` images, once warm."""
        if per_job == 1:  # a list is warm after its first image
            jobs[0]()
        times, ratios = [], []
        probes = images[:: max(len(images) // 3, 1)][:3]
        with peak_memory(device) as peak:
            before = self.yardstick(probes)
            for _ in range(repeats or self.repeats):
                batch = [seconds(job, device) / per_job for job in jobs]
                after = self.yardstick(probes)
                times += batch
                ratios += [2 * each / (before + after) for each in batch]
                before = after
        self._add(section, name, device, times, ratios, peak[0])

    def laps(
        self,
        section: str,
        device: torch.device,
        jobs: Sequence[Callable[[], dict[str, float]]],
        images: Sequence[np.ndarray],
    ) -> None:
        """Add a row for each part of `jobs`, which report their own seconds by name."""
        with peak_memory(device) as peak:
            before = self.yardstick(images[:3])
            runs = [job() for job in jobs]
            yardstick = (before + self.yardstick(images[:3])) / 2
        for name in runs[0]:
            times = [run[name] for run in runs]
            self._add(section, name, device, times, [each / yardstick for each in times], peak[0])

    def _add(
        self,
        section: str,
        name: str,
        device: torch.device,
        times: Sequence[float],
        ratios: Sequence[float],
        peak: float,
    ) -> None:
        low, median, high = np.percentile(times, [25, 50, 75]) * 1e3
        self.rows.append({
            "section": section, "name": name, "device": str(device), "ms": median, "ms_low": low,
            "ms_high": high, "y": float(np.median(ratios)), "peak_mb": peak,
        })  # fmt: skip
