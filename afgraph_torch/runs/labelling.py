"""From tasks to label files and records: decode, solve and write, all overlapping."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..engine.jobs import Job
from ..engine.transfers import download
from ..images.checked import CheckedImage
from ..io.labels import write_labels
from ..linalg.grouping import concat_flat
from ..partition.solution import Solution
from ..pipeline.samples import Sample
from ..pipeline.stages import Pipeline
from ..pipeline.tiles.sources import WindowedImage
from ..regions.corrections import dropping_objects, on_border
from ..regions.doubt import NEAR_MISS
from ..regions.scribbles.model import cell_probabilities
from .context import RunContext
from .driver import Driver
from .folder import stop_if_disk_is_full
from .masks import check_exists, frame_maps
from .planning import has_its_files, keeps_its_labels
from .records import Record
from .routes import Route, choose_route, with_labels
from .side_files import LabelAttributes, objects_file, save_objects
from .streaming import failure_message
from .tasks import Task, with_reading

_MAX_KEPT_LABEL = 1_000_000  # of labels from elsewhere; higher ones are colours or hashes

Outcome = Record | str
"""An image's new record; or why it has failed, if it keeps its earlier record and labels."""


class LabelResult(NamedTuple):
    """One image's `(H, W)` map of cells, and their labels at each k.

    Attributes:
        evidence: what a finder or a classifier decides by, if the run has one.
        collected: what exports have taken from its solution, by their names.
    """

    cells: np.ndarray
    tables: np.ndarray
    evidence: Any
    collected: dict[str, object]


class Segmenter:
    """Gives tasks the labels of the run's model."""

    _needs_hierarchy = False

    def __init__(self, run: RunContext, driver: Driver) -> None:
        self._run, self._driver, settings = run, driver, run.settings
        flags = {"--connected": settings.connected, "--masks": settings.masks}
        flags |= {"--min-size": settings.cleans_labels and bool(settings.min_size)}
        flags |= {"--max-size": settings.drops_segments and bool(settings.max_size)}
        flags |= {"--exclude-border": settings.exclude_border}
        flags |= {"--stack": settings.stack, "--link": bool(settings.link)}
        flags |= {each.flag: each.reads_full_size for each in driver.from_hierarchy}
        self._needing_pixels = [flag for flag in flags if flags[flag]]
        self._started: dict[Task, tuple[Record, Route | None]] = {}

    def outcomes(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        runner = self._run.runner
        nested = bool(self._needs_hierarchy or self._driver.from_hierarchy)
        return runner.run(tasks, self._read, self.collect, self._finish, nested)

    def _read(self, task: Task, pipeline: Pipeline) -> CheckedImage | WindowedImage:
        self._started[task] = (record := task.identified()), None  # before the files are read
        needing = self._needing_pixels, self._driver.needing_whole_labels
        self._started[task] = record, (route := choose_route(task, pipeline, self._run, *needing))
        return route.read()

    def collect(self, solution: Solution) -> list[LabelResult]:
        """Bring a solved batch to the host. Its pixels are painted later, on worker threads."""
        images, (cuts, evidence) = solution.cells.images, self._decide(solution)
        collected = {each.name: each.collect(solution) for each in self._driver.from_hierarchy}
        pixels = [each.pixels for each in images]
        if cuts.is_cpu:
            tables, *maps = download(cuts, *pixels)
        else:
            is_narrow, joined = cuts.shape[2] <= torch.iinfo(torch.int16).max, concat_flat(pixels)
            tables, flat = download(cuts, joined.short() if is_narrow else joined)
            parts = np.split(flat, np.cumsum([each.numel() for each in pixels[:-1]], dtype=int))
            maps = [part.reshape(x.shape) for part, x in zip(parts, pixels, strict=True)]
        return [
            LabelResult(cells, tables[n], evidence[n], {x: own[n] for x, own in collected.items()})
            for n, cells in enumerate(maps)
        ]

    def _decide(self, solution: Solution) -> tuple[Tensor, Sequence[Any]]:
        """Return the `(B, cuts, C)` labels of the cells, and each image's `evidence`."""
        counts = self._run.settings.counts or [None]
        cuts = torch.stack([solution.cell_labels(solution.counts(k)).int() for k in counts], 1)
        return cuts, [None] * len(cuts)

    def _finish(self, job: Job[Sample, LabelResult]) -> Outcome:
        record, route = self._started.pop(job.item)
        sample, result = job.work, job.result
        if route is None or sample is None or result is None:
            return _failed(
                self._run, replace(record, seconds=round(job.seconds, 3)), job.error or ValueError()
            )
        write = partial(self.write, route, sample, result)
        outcome = _store(self._run, record, write, job.seconds)
        if route.maps and isinstance(outcome, Record) and not outcome.error:
            self._driver.write_early(outcome, sample.image, route.maps, result.collected)
        return outcome

    def write(
        self, route: Route, sample: Sample, result: LabelResult, record: Record, paths: list[Path]
    ) -> Record:
        return route.write(record, sample, result.cells, result.tables, paths)


class ObjectLabeller(Segmenter):
    """Gives tasks the objects of the run's finder, among the regions of their hierarchy."""

    _needs_hierarchy = True

    def _decide(self, solution: Solution) -> tuple[Tensor, Sequence[Any]]:
        return super()._decide(solution)[0], solution.graph.candidates()

    def write(
        self, route: Route, sample: Sample, result: LabelResult, record: Record, paths: list[Path]
    ) -> Record:
        finder, settings = self._run.runner.finder, self._run.settings
        assert finder is not None
        threshold = settings.threshold or 0
        found = finder.scorer.find(result.evidence, min(threshold, NEAR_MISS))
        areas = found.areas * route.pixel_area
        is_wanted = (areas >= (settings.min_size or 0)) & (areas <= (settings.max_size or np.inf))
        if settings.exclude_border:
            cells = on_border(result.cells)
            is_wanted &= ~np.isin(np.arange(len(areas)) + 1, found.labels[cells[cells >= 0]])
        near_misses = found.scores[is_wanted & (found.scores <= threshold)].sum()
        found = found.keeping(is_wanted & (found.scores > threshold))
        own = np.append(0, found.classes), finder.class_names, np.append(0, found.scores)
        save_objects(paths[-1], LabelAttributes(*own, near_misses=near_misses))
        record = route.write(record, sample, result.cells, found.labels[None], paths[:-1])
        if not result.evidence.cell_areas.any():
            return record
        return replace(record, k=[len(found.scores)], has_background=True)


class ClassLabeller(Segmenter):
    """Gives tasks the class values of the run's classifier."""

    def _decide(self, solution: Solution) -> tuple[Tensor, Sequence[Any]]:
        classifier = self._run.runner.classifier
        assert classifier is not None
        probabilities = cell_probabilities(classifier, solution)
        highest, areas = download(probabilities.amax(2), solution.cells.areas)
        values = classifier.values_of(probabilities).int()[:, None]
        return values, list(zip(highest, areas, strict=True))

    def write(
        self, route: Route, sample: Sample, result: LabelResult, record: Record, paths: list[Path]
    ) -> Record:
        classifier, (highest, areas) = self._run.runner.classifier, result.evidence
        assert classifier is not None
        labels = np.arange(classifier.values[-1] + 1)
        pixels, sums = (
            np.bincount(result.tables[0], x, len(labels)) for x in (areas, areas * highest)
        )
        classes = np.searchsorted(classifier.values, labels)
        scores = np.where(pixels > 0, sums / pixels.clip(1e-9), np.nan)
        save_objects(paths[-1], LabelAttributes(classes, classifier.class_names, scores))
        record = route.write(record, sample, result.cells, result.tables, paths[:-1])
        return replace(record, k=[int(np.count_nonzero(pixels))]) if any(record.k) else record


class LabelReader:
    """Gives tasks the label maps that the user has from elsewhere."""

    def __init__(self, run: RunContext, driver: Driver) -> None:
        from ..datasets.annotations import Conventions  # the data sets import torchvision

        self._run, self._driver = run, driver
        self._conventions = Conventions(**(run.settings.labels or {}), for_objects=True)

    def outcomes(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        return self._run.map(self._take, tasks)

    def _take(self, task: Task) -> Outcome:
        record, started = task.identified(), time.perf_counter()
        try:
            image = task.read(self._run.options)
            labels, notes = self._read(task, image)
        except Exception as error:  # one file's failure is its own, whatever library raised it
            return _failed(self._run, record, error)

        def write(record: Record, paths: list[Path]) -> Record:
            write_labels(paths[0], labels, image.origin)
            count = np.count_nonzero(np.bincount(labels.clip(0).ravel())[1:])
            record = with_reading(
                with_labels(record, [int(count)], image.size), image.ranges, image.origin
            )
            return replace(record, has_background=True, notes=[*record.notes, *sorted(notes)])

        outcome = _store(self._run, record, write, time.perf_counter() - started)
        if isinstance(outcome, Record) and not outcome.error:
            self._driver.write_early(outcome, image, [labels], {})
        return outcome

    def _read(self, task: Task, image: CheckedImage) -> tuple[np.ndarray, set[str]]:
        from ..datasets.mask_files import read_masks
        from ..regions.label_maps import clean_labels

        path, settings = task.labels or "", self._run.settings
        check_exists(path, "labels")
        maps = frame_maps(path, task.frame, task.position)
        given = maps.labels(task.frame.number) if maps and task.frame else None
        truth = read_masks([Path(path)], self._conventions, lambda: False, given)
        if len(truth.maps) > 1:
            raise ValueError(f"{path} holds {len(truth.maps)} label maps; keep one, or use --stack")
        if (labels := truth.maps[0]).shape != image.size:
            raise ValueError(f"it is {image.size}, but its labels in {path} are {labels.shape}")
        if labels.max() > _MAX_KEPT_LABEL:
            truth.notes.add("its labels are colours, or above a million, so they are numbered anew")
            labels = np.where(
                labels > 0, np.searchsorted(np.unique(labels[labels > 0]), labels) + 1, labels
            )
        if image.mask is not None:
            labels = np.where(image.mask.numpy(), labels, -1)
        if settings.cleans_labels:
            least, connected = settings.min_size or 0, settings.connected
            labels = clean_labels(labels, min_size=least, connected=connected, background=0).numpy()
        if settings.drops_segments:
            labels = dropping_objects(
                labels.clip(-1), 0, settings.max_size, settings.exclude_border
            )
        return labels.clip(-1), truth.notes


def labeller_of(run: RunContext, driver: Driver) -> Segmenter | LabelReader:
    if run.settings.labels is not None:
        return LabelReader(run, driver)
    if run.runner.finder:
        return ObjectLabeller(run, driver)
    return ClassLabeller(run, driver) if run.runner.classifier else Segmenter(run, driver)


def _store(
    run: RunContext, record: Record, write: Callable[[Record, list[Path]], Record], seconds: float
) -> Outcome:
    """Have `write` fill an image's files, and complete its record."""
    started, written = time.perf_counter(), []
    names = run.settings.label_files(record.name)
    names += [objects_file(record.name)] if run.runner.learned else []

    def fill(paths: list[Path]) -> None:
        written.append(write(record, paths))
        run.records.remove([record.name])  # or a kill could leave new labels under the old record

    try:
        files = run.folder.write(names, fill)
    except Exception as error:  # one file's failure is its own, whatever library raised it
        return _failed(run, record, error)
    return replace(
        written[0], files=files, seconds=round(seconds + time.perf_counter() - started, 3)
    )


def _failed(run: RunContext, record: Record, error: Exception) -> Outcome:
    stop_if_disk_is_full(error)
    message = failure_message(record.input, error)
    earlier = run.records.get(record.name)
    if keeps_its_labels(earlier, error) and earlier and has_its_files(earlier, run):
        return f"{message}; its labels are kept"
    return replace(record, error=message)
