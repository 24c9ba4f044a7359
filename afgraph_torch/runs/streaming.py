"""Files through the engine, so that one file's failure is its own, and a device's is not theirs."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ..algorithm import solve
from ..engine.devices import DeviceError
from ..engine.jobs import Job, Plan
from ..engine.threads import Map
from ..images.picture import load_picture
from ..model import AFGraph, engine_for
from ..partition.solution import Solution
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
        path_of: Callable[[Any], str | Path],
        collect: Callable[[Solution], Sequence[Result]],
        finish: Callable[[Job[Sample, Result]], Outcome],
        nested: bool = False,
    ) -> Iterator[Outcome]:
        """An outcome for each item, in order.

        Args:
            path_of: an item's file. It is called on a worker thread, just before the file is read.
            collect: a solved batch to a result a picture, on the device.
            finish: on a worker thread; the job holds its result or its error.
            nested: whether `collect` needs the hierarchy, whatever the model's partition.
        """

        def prepare(item: Any, each: Map) -> Sample:
            return self._load(path_of(item), each)

        chores, done = partial(Solution.chores, nested=nested), 0
        plan = Plan(prepare, partial(solve, self.model), collect, chores, keep_going=True)
        try:
            for outcome in engine_for(self.model).run(items, plan, finish):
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
        yield from self.run(items[done:], path_of, collect, finish, nested)

    def _load(self, path: str | Path, each: Map) -> Sample:
        picture, options = load_picture(path), self.model.options
        entry = None if self.cache is None else CacheEntry(self.cache, picture, options)
        kept = None if entry is None else entry.load()
        sample = prepare_sample(picture, options, each, cells=kept)
        if entry is not None and kept is None:
            entry.save(sample.cells)
        return sample


def say_falling_back(error: DeviceError) -> None:
    cause = str(error).partition("; use ")[0]
    tqdm.write(f"afgraph: {cause}; using the CPU", sys.stderr)


def describe(path: str | Path, error: Exception) -> str:
    """The cause, with the file named once."""
    expected = isinstance(error, ValueError | OSError)
    text = str(error) if expected else f"{type(error).__name__}: {error}"
    return text if str(path) in text else f"{path}: {text}"
