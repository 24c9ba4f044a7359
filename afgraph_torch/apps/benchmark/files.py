"""From JPEG files to label files, and whether the host or the device sets the pace."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image

from ...api.model import AFGraph, pipeline_of
from ...presets import WITH_BACKBONE
from ...runs.api import segment_files
from ...runs.processes import worthwhile_processes
from .images import Images, stacked
from .stopwatch import Row, seconds

WHOLE, DEVICE = "files to files", "the device's own work"

_BUSY = 0.7  # a device that works for more of a run's time than this is its limit


def time_files(model: AFGraph, images: Images, device: torch.device) -> dict[str, float]:
    """Return an image's seconds in a run, and those of them for which the device is at work."""
    with tempfile.TemporaryDirectory() as scratch, _without_messages():
        (inputs := Path(scratch, "in")).mkdir()
        for number, image in enumerate(images):
            Image.fromarray(image).save(inputs / f"{number}.jpg", quality=90)
        run = segment_files(inputs, Path(scratch, "out"), model=model)
        if run.failures:
            raise ValueError(run.failures[0])
    own = _device_seconds(partial(model, stacked(images).to(device)), device)
    return {WHOLE: run.seconds / len(images), DEVICE: own / len(images)}


def _device_seconds(job: partial[Any], device: torch.device) -> float:
    """Add up the times of a CUDA GPU's kernels. On another device, the whole call counts."""
    if device.type == "cuda":
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
            seconds(job, device)
        if microseconds := sum(each.self_device_time_total for each in profile.key_averages()):
            return float(microseconds / 1e6)
    return seconds(job, device)


@contextmanager
def _without_messages() -> Iterator[None]:
    logger = logging.getLogger("afgraph_torch.runs")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def limits(rows: Sequence[Row]) -> Iterator[str]:
    """Say for each preset and device what limits a run, and which flag would help."""
    times = {(row["device"], row["name"]): row["ms"] for row in rows if row["section"] == "files"}
    for (device, name), whole in times.items():
        preset, _, part = name.partition(": ")
        if part == WHOLE:
            busy = min(times[device, f"{preset}: {DEVICE}"] / whole, 1)
            yield (
                f"{preset} on {device} does {1e3 / whole:,.0f} files a second. The device works "
                f"for {busy:.0%} of that time, so the {'device' if busy > _BUSY else 'host'} is "
                f"the limit. {_advice(preset, torch.device(device), busy > _BUSY)}"
            )


def _advice(preset: str, device: torch.device, is_busy: bool) -> str:
    is_cpu = device.type == "cpu"
    count = worthwhile_processes("cuda" if device.type == "cuda" else device.type)
    if not (is_cpu or pipeline_of(AFGraph(preset)).oversegmenter.works_on(device)):
        return "--preset parallel makes its superpixels on the device."
    if is_busy and not is_cpu and preset in WITH_BACKBONE:
        return "--set precision=half would help."
    if count > 1 and (is_cpu or not is_busy or torch.cuda.device_count() > 1):
        return f"--processes auto, which starts {count}, would help."
    if is_busy:
        return "--set working_pixels=N, under the images' size, trades detail for speed."
    return "More cores would help, with --processes auto."
