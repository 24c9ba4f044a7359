"""Files through the engine, so that one file's failure is its own, and a device's is not theirs."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ..algorithm import solve
from ..cells.tables import Cells, move_cells
from ..engine.devices import CPU, DeviceError
from ..engine.jobs import Job, Plan
from ..engine.stream import Engine
from ..engine.threads import Map
from ..images.picture import Picture
from ..model import AFGraph, engine_for
from ..partition.solution import Solution
from ..presets import Options
from ..samples import Sample, prepare_sample
from .cache import CacheEntry

Result = TypeVar("Result")
Outcome = TypeVar("Outcome")


@dataclass
class Runner:
    """A model at work on files.

    Attributes:
        spare: a model on the CPU, to go on with if the device fails. Without one the run stops.
        cache: a folder of superpixels.
    """

    model: AFGraph
    spare: AFGraph | None = None
    cache: Path | None = None

    def run(
        self,
        items: Sequence[Any],
        read: Callable[[Any, Options], Picture],
        collect: Callable[[Solution], Sequence[Result]],
        finish: Callable[[Job[Sample, Result]], Outcome],
        nested: bool = False,
    ) -> Iterator[Outcome]:
        """An outcome for each item, in order.

        Args:
            read: an item's picture, on a worker thread.
            collect: a solved batch to a result a picture, on the device.
            finish: on a worker thread; the job holds its result or its error.
            nested: whether `collect` needs the hierarchy, whatever the model's partition.
        """
        return self.resuming(
            items, lambda model, rest: self._solve(model, rest, read, collect, finish, nested)
        )

    def engine(self, model: AFGraph) -> Engine:
        """A picture may leave the device only if the whole run may."""
        engine = engine_for(model)
        engine.spills = self.spare is not None
        return engine

    def resuming(
        self, items: Sequence[Any], start: Callable[[AFGraph, Sequence[Any]], Iterator[Outcome]]
    ) -> Iterator[Outcome]:
        """`start`'s outcome for each item. If the device fails, the spare model takes the rest."""
        done = 0
        try:
            for outcome in start(self.model, items):
                done += 1
                yield outcome
            return
        except DeviceError as error:
            if self.spare is None:
                raise DeviceError(
                    f"{error}; what was finished is kept. Run again, or use --device cpu"
                ) from None
            say_falling_back(error)
        self.model, self.spare = self.spare, None
        yield from start(self.model, items[done:])

    def _solve(
        self,
        model: AFGraph,
        items: Sequence[Any],
        read: Callable[[Any, Options], Picture],
        collect: Callable[[Solution], Sequence[Result]],
        finish: Callable[[Job[Sample, Result]], Outcome],
        nested: bool,
    ) -> Iterator[Outcome]:
        engine, options = self.engine(model), model.options
        unsaved: dict[Sample, CacheEntry] = {}

        def prepare(item: Any, each: Map) -> Sample:
            picture = read(item, options)
            entry = None if self.cache is None else CacheEntry(self.cache, picture, options)
            kept = None if entry is None else entry.load()
            sample = prepare_sample(picture, options, engine.device, each, cells=kept)
            sample = replace(sample, title="tiles") if sample.in_tiles else sample
            if entry is not None and kept is None:
                unsaved[sample] = entry
            return sample

        def collect_cells_too(solution: Solution) -> list[tuple[Result, Cells]]:
            pictures = solution.cells.pictures
            cells = move_cells(pictures, CPU) if self.cache else pictures
            return list(zip(collect(solution), cells, strict=True))

        def save_and_finish(job: Job[Sample, Any]) -> Outcome:
            entry = None if job.work is None else unsaved.pop(job.work, None)
            job.result, cells = job.result or (None, None)
            if entry is not None and cells is not None:
                try:
                    entry.save(cells)
                except OSError as error:
                    job.result, job.error = None, error
            return finish(job)

        chores = partial(Solution.chores, nested=nested)
        plan = Plan(prepare, partial(solve, model), collect_cells_too, chores, keep_going=True)
        return engine.run(items, plan, save_and_finish)


def say_falling_back(error: DeviceError) -> None:
    cause = str(error).partition("; use ")[0]
    tqdm.write(f"afgraph: {cause}; using the CPU", sys.stderr)


def failure_message(path: str | Path, error: Exception) -> str:
    """The cause, with the file named once."""
    expected = isinstance(error, ValueError | OSError)
    text = str(error) if expected else f"{type(error).__name__}: {error}"
    return text if str(path) in text else f"{path}: {text}"
