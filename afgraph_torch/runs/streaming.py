"""Files through the engine, so that one file's failure is its own, and a device's is not theirs."""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ..api.model import AFGraph, engine_for, pipeline_of
from ..engine.devices import CPU, DeviceError
from ..engine.jobs import Job, Plan
from ..engine.stream import Engine
from ..engine.threads import Map
from ..images.checked import CheckedImage
from ..partition.solution import Solution
from ..pipeline.algorithm import solve
from ..pipeline.samples import Sample, prepare_sample, prepare_windowed
from ..pipeline.stages import Pipeline
from ..pipeline.tiles.sources import WindowedImage
from ..regions.finder.fitted import FinderState
from ..regions.learners import LearnedState
from ..regions.scribbles.state import ClassifierState
from ..superpixels.cells import Cells, move_cells
from .cache import CacheEntry
from .report import log

Result = TypeVar("Result")
Outcome = TypeVar("Outcome")

OnProgress = Callable[[str, int, int], object]
"""Gets the name of a step, and how many of how many units are done."""

Read = Callable[[Any, Pipeline], CheckedImage | WindowedImage]


class _ReportingBar(tqdm):
    """Calls a function in place of drawing itself."""

    def __init__(self, report: OnProgress, *arguments: Any) -> None:
        self._report = report
        super().__init__(*arguments, file=io.StringIO())

    def display(self, *_: Any, **__: Any) -> None:
        self._report(self.desc, self.n, self.total)


@dataclass
class Runner:
    """A model at work on files.

    Attributes:
        spare: a model on the CPU, to go on with if the device fails. Without one the run stops.
        cache: a folder of superpixels.
        finder: whose objects are the labels. Both models are then `with_backbone_features`.
        classifier: whose classes are the labels. Both models are then `for_classifying`.
    """

    model: AFGraph
    spare: AFGraph | None = None
    cache: Path | None = None
    finder: FinderState | None = None
    classifier: ClassifierState | None = None
    shows_progress: bool | OnProgress = False
    named_device: str | None = None

    @property
    def learned(self) -> LearnedState | None:
        """The finder or the classifier, which the run keeps in its folder."""
        return self.finder or self.classifier

    def progress(
        self, items: Iterable[Any] | None, total: int, title: str | None = None, **style: Any
    ) -> tqdm:
        """Make a bar, which shows only if the run is to show its progress."""
        if callable(self.shows_progress) and total:
            return _ReportingBar(self.shows_progress, items, title or "segmenting", total)
        hidden = not (self.shows_progress and total)
        return tqdm(items, title, total, **{"leave": False, "disable": hidden, **style})

    def run(
        self,
        items: Sequence[Any],
        read: Read,
        collect: Callable[[Solution], Sequence[Result]],
        finish: Callable[[Job[Sample, Result]], Outcome],
        nested: bool = False,
    ) -> Iterator[Outcome]:
        """An outcome for each item, in order.

        Args:
            read: an item's image, on a worker thread.
            collect: a solved batch to a result an image, on the device.
            finish: on a worker thread; the job holds its result or its error.
            nested: whether `collect` needs the hierarchy, whatever the model's partition.
        """
        return self.resuming(
            items, lambda model, rest: self._solve(model, rest, read, collect, finish, nested)
        )

    def engine(self, model: AFGraph) -> Engine:
        """An image may leave the device only if the whole run may."""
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
            report_fallback(error)
        self.model, self.spare = self.spare, None
        yield from start(self.model, items[done:])

    def _solve(
        self,
        model: AFGraph,
        items: Sequence[Any],
        read: Read,
        collect: Callable[[Solution], Sequence[Result]],
        finish: Callable[[Job[Sample, Result]], Outcome],
        nested: bool,
    ) -> Iterator[Outcome]:
        engine, pipeline = self.engine(model), pipeline_of(model)
        model_key = pipeline.boundary_model_key() if self.cache else ()
        unsaved: dict[Sample, CacheEntry] = {}

        def prepare_with_cache(image: CheckedImage, each: Map) -> Sample:
            if self.cache is None:
                return prepare_sample(pipeline, image, engine.device, each)
            settings = *pipeline.oversegmenter.cache_key(image.size), *model_key
            entry = CacheEntry(self.cache, image, settings)
            cells = entry.load()
            sample = prepare_sample(pipeline, image, engine.device, each, cells=cells)
            if cells is None:
                unsaved[sample] = entry
            return sample

        def prepare(item: Any, each: Map) -> Sample:
            image = read(item, pipeline)
            if isinstance(image, WindowedImage):
                sample = prepare_windowed(pipeline, image, engine.device)
            else:
                sample = prepare_with_cache(image, each)
            if sample.subjobs is not None and self.shows_progress is True:
                sample.subjobs.title = "tiles"
            return sample

        def collect_cells_too(solution: Solution) -> list[tuple[Result, Cells]]:
            images = solution.cells.images
            cells = move_cells(images, CPU) if self.cache else images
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

        host_tasks = partial(Solution.host_tasks, nested=nested)
        plan = Plan(
            prepare, partial(solve, pipeline), collect_cells_too, host_tasks, keep_going=True
        )
        return engine.run(items, plan, save_and_finish)


def report_fallback(error: DeviceError) -> None:
    cause = str(error).partition("; use ")[0]
    log.warning("%s; using the CPU", cause)


def failure_message(path: str | Path, error: Exception) -> str:
    """Give the cause, with the file named once."""
    expected = isinstance(error, ValueError | OSError)
    text = str(error) if expected else f"{type(error).__name__}: {error}"
    return text if str(path) in text else f"{path}: {text}"
