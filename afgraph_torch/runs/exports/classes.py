"""Classes for a finished run: find one intensity scaling, describe the segments, fit and paint.

Each step is an export of its own. So memory is flat, and a restart redoes only what has changed.
"""

import copy
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

from ...api.model import AFGraph
from ...engine.jobs import Job, Plan
from ...engine.threads import Map
from ...images.working import find_crop
from ...intensity.shared import IntensityStatistics, SharedScaling, measure_intensities
from ...io.label_format import MAX_CLASSES
from ...io.labels import write_classes
from ...io.npz import read_archive, write_archive
from ...io.writing import atomic
from ...regions.classes.descriptions import Description, Segmented, describe_segments
from ...regions.classes.model import (
    SegmentClasses,
    classify,
    fit_classes,
    fitted_kind,
    kind_of,
    scaling_of,
    stage_of,
)
from ..context import Item, RunContext
from ..ledger import hashed
from ..options import RunOptions
from .class_sheet import Sheet
from .protocol import Export

CLASSES_FILE, SCALING_FILE = "classes.npz", "journal/scaling.json"

_VERSION = 1  # of the files in the journal


class _ClassStep(Export):
    flag, title = "--classes", "classes"


class Statistics(_ClassStep):
    """Each image's intensities, from which the scaling is found."""

    name, depends_on = "class statistics", ()

    def item_files(self, item: Item) -> Sequence[str]:
        return [f"journal/tones/{item.name}.npz"] if item.is_first_cut else []

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        statistics = item.task.read(item.run.options, measure_intensities).extra.encoded()
        write_archive(paths[0], _VERSION, {"census": statistics})


class Scaling(_ClassStep):
    """The one range and blend of bands in which all images are described."""

    name, depends_on = "class scaling", (Statistics.name,)

    def run_files(self, run: RunContext) -> Sequence[str]:
        return [SCALING_FILE]

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        def statistics(item: Item) -> IntensityStatistics:
            with read_archive(
                run.folder.path / Statistics().item_files(item)[0], _VERSION, "sound"
            ) as kept:
                return IntensityStatistics.decoded(str(kept["census"]))

        counted = map(statistics, _having(run, Statistics.name))
        with atomic(paths[0]) as file:
            file.write(SharedScaling.of(counted, run.options.value_range).encoded().encode())


@dataclass(frozen=True)
class Descriptions(_ClassStep):
    """What each segment looks like, by that `kind` of features. A fit has its own `scaling`."""

    kind: str
    scaling: str | None

    name, depends_on = "class descriptions", (Scaling.name,)

    def shared_scaling(self, run: RunContext) -> SharedScaling:
        given = self.scaling
        return SharedScaling.decoded(
            (run.folder.path / SCALING_FILE).read_text() if given is None else given
        )

    def item_files(self, item: Item) -> Sequence[str]:
        return [_description_file(item)]

    def prepare(self, items: Sequence[Item], run: RunContext) -> Iterator[object]:
        return run.runner.resuming(items, partial(self._describe, run))

    def _describe(self, run: RunContext, model: AFGraph, items: Sequence[Item]) -> Iterator[object]:
        stage, scaling = stage_of(model, self.kind), self.shared_scaling(run)
        assert stage is not None

        def prepare(item: Item, _each: Map) -> Segmented:
            image, labels = item.task.read(model.options, scaling.show), item.label_file.read()
            if labels.shape != image.size:
                raise ValueError("it has changed since it was segmented; name it as an input again")
            crop = find_crop(image, model.options.working_pixels, stage.has_network)
            return Segmented(image, crop, torch.from_numpy(_segments(item, labels)))

        def finish(job: Job[Segmented, Description]) -> object:
            return job.result if job.error is None else job.error

        plan: Plan[Segmented, list[Description], Description] = Plan(
            prepare, partial(describe_segments, stage=stage), list, keep_going=True
        )
        return run.runner.engine(model).run(items, plan, finish)

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        write_archive(
            paths[0], _VERSION, {x: y.numpy() for x, y in item.prepared._asdict().items()}
        )


@dataclass(frozen=True)
class Centres(_ClassStep):
    """`classes.npz`: `classes` as they are given, or else fitted on all the descriptions."""

    classes: SegmentClasses
    descriptions: Descriptions

    name, depends_on = "class centres", (Descriptions.name, Scaling.name)

    def settings(self) -> object:
        classes = self.classes
        return classes.n_classes, classes.origin.tolist(), classes.centres.tolist()

    def run_files(self, run: RunContext) -> Sequence[str]:
        has_segments = len(self.classes.centres) or any(_having(run, Descriptions.name))
        return [CLASSES_FILE] if has_segments and not run.folder.is_protected(CLASSES_FILE) else []

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        classes = self.classes
        if not len(classes.centres):
            described, steps = map(_description, _having(run, Descriptions.name)), self.descriptions
            classes = fit_classes(
                copy.deepcopy(classes), described, steps.kind, steps.shared_scaling(run)
            )
        classes.save(paths[0])


@dataclass(frozen=True)
class ClassMaps(_ClassStep):
    """`classes/`, and `classes.jpg` with samples of each class."""

    centres: Centres
    _fitted: dict[str, SegmentClasses] = field(default_factory=dict)

    name, depends_on = "classes", (Descriptions.name, Centres.name)

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        if options.classes is None:
            return []
        classes, steps = _classes_for(options, run), list[Export]()
        if len(classes.centres):
            descriptions = Descriptions(fitted_kind(classes), scaling_of(classes).encoded())
        else:
            descriptions, steps = (
                Descriptions(kind_of(run.runner.model), None),
                [Statistics(), Scaling()],
            )
        centres = Centres(classes, descriptions)
        return [*steps, descriptions, centres, cls(centres)]

    def settings(self) -> object:
        return self.centres.settings()

    def fitted(self, run: RunContext) -> SegmentClasses:
        """Return the classes. If this run has fitted them, it may have been on another rank."""
        given = self.centres.classes
        if not len(given.centres) and not self._fitted:
            stored = SegmentClasses.load(
                run.folder.path / CLASSES_FILE, **vars(given.segmenter.options)
            )
            self._fitted["classes"] = stored
        return self._fitted.get("classes", given)

    def _has_centres(self, item: Item) -> bool:
        return bool(len(self.centres.classes.centres)) or item.has(Centres.name)

    def item_files(self, item: Item) -> Sequence[str]:
        if not (item.has(Descriptions.name) and self._has_centres(item)):  # which has been reported
            return []
        suffixes = ("png", "tif") if item.label_file.path.suffix == ".tif" else ("png",)
        return [f"classes/{item.name}.{suffix}" for suffix in suffixes]

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        table = classify(self.fitted(item.run), _description(item))[1].numpy()
        stamp = hashed(item.label_file.stamp(), table.tolist())
        painted = np.append(table, -1)[_segments(item, item.own_labels)]
        write_classes(paths[0], painted, stamp)
        if len(paths) > 1:
            from ...io.label_tiffs import write_class_tiff  # it imports tifffile

            write_class_tiff(paths[1], painted, stamp, item.label_file.content())

    def run_files(self, run: RunContext) -> Sequence[str]:
        return ["classes.jpg"] if any(_having(run, self.name)) else []

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        classes = self.fitted(run)
        sheet = Sheet(len(classes.centres))
        for item in _having(run, self.name):
            description = _description(item)
            distances, kinds = classify(classes, description)
            tables = (each.numpy() for each in (kinds, description.shares, distances))
            sheet.offer(item.task, item.label_file, *tables)
        sheet.write(paths[0], run.options)


def class_count(run: RunContext) -> int:
    """Count the classes that were found, which may be fewer than were asked for."""
    with np.load(run.folder.path / CLASSES_FILE, allow_pickle=False) as stored:
        return len(stored["centres"])


def _classes_for(options: RunOptions, run: RunContext) -> SegmentClasses:
    """`--classes` is how many to find, or fitted ones. It is checked before the long work."""
    model, given = run.runner.model, options.classes
    method = {
        "preset": model.preset,
        "n_segments": next(iter(options.k), None),
        **vars(model.options),
    }
    if isinstance(given, str | os.PathLike):
        classes = SegmentClasses.load(given, **method)
        fitted_kind(classes)
    else:
        classes = given if isinstance(given, SegmentClasses) else SegmentClasses(given, **method)
    if classes.n_classes > MAX_CLASSES:
        raise ValueError(f"a PNG's palette holds at most {MAX_CLASSES} classes")
    return classes


def _having(run: RunContext, name: str) -> Iterator[Item]:
    """Go through the items that have a step's results, whether they are linked yet or not."""
    items = (Item(run, x, cut) for cut in run.cuts for x in run.records.values() if not x.error)
    return (item for item in items if item.has(name))


def _segments(item: Item, labels: np.ndarray) -> np.ndarray:
    """A background has no class."""
    return labels if item.background is None else np.where(labels == 0, -1, labels)


def _description_file(item: Item) -> str:
    return f"journal/segments/{item.name}.npz"


def _description(item: Item) -> Description:
    with read_archive(item.run.folder.path / _description_file(item), _VERSION, "sound") as kept:
        return Description(*(torch.tensor(kept[name]) for name in Description._fields))
