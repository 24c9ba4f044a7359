"""Files through the model, so that one file's failure is its own."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import torch

from ..inputs import Sample
from ..model import AFGraph
from ..partition.solution import Solution
from ..runtime import Batcher, full_precision, in_order
from .cache import load_sample
from .journal import fingerprint

Result = TypeVar("Result")


@dataclass
class Job(Generic[Result]):
    """One file on its way. It ends with a sample and a result, or with an error."""

    index: int
    fingerprint: list[int] | None
    sample: Sample | None = None
    result: Result | None = None
    error: Exception | None = None
    seconds: float = 0.0

    @property
    def working_bytes(self) -> int:
        return 0 if self.sample is None else self.sample.working_bytes


def solve_files(
    model: AFGraph,
    paths: Sequence[str] | Sequence[Path],
    cache: Path | None,
    finish: Callable[[Solution], Sequence[Result]],
) -> Iterator[Job[Result]]:
    """A job for each path, in order. `finish` turns a solved batch into a result a picture."""
    device, workers = model._anchor.device, model._workers()
    batcher = Batcher(device, model.options.batch_size)

    def prepare(index: int) -> Job[Result]:
        job: Job[Result] = Job(index, fingerprint(paths[index]))  # before the file is read
        started = time.perf_counter()
        try:
            job.sample = load_sample(paths[index], model.options, cache)
        except Exception as error:
            job.error = error
        job.seconds = time.perf_counter() - started
        return job

    def solve(batch: Sequence[Job[Result]]) -> Sequence[Job[Result]]:
        ready, started = [job for job in batch if job.sample], time.perf_counter()
        try:
            with torch.inference_mode(), full_precision(device):
                samples = [job.sample for job in ready if job.sample]
                results = finish(model._solve(samples, device)) if ready else []
        except Exception as error:
            if len(ready) == 1:
                ready[0].error = error.with_traceback(None)
                return batch
            if isinstance(error, torch.OutOfMemoryError):
                raise  # the batcher halves it
            return [each for job in batch for each in solve([job])]
        for job, result in zip(ready, results, strict=True):
            job.result = result
            job.seconds += (time.perf_counter() - started) / len(ready)
        return batch

    prepared = in_order(prepare, range(len(paths)), workers, batcher.size)
    for batch in batcher.run(solve, prepared, workers):
        yield from batch


def describe(path: str | Path, error: Exception) -> str:
    """The cause, with the file named once."""
    expected = isinstance(error, ValueError | OSError)
    text = str(error) if expected else f"{type(error).__name__}: {error}"
    return text if str(path) in text else f"{path}: {text}"
