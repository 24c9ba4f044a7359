"""Classes for a finished run: find one intensity scaling, describe the segments, fit and paint.

Descriptions are kept on disk, so memory is flat and a restart redoes only what has changed.
"""

import hashlib
import json
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from ....api.model import AFGraph, engine_for
from ....engine.jobs import Job, Plan
from ....engine.threads import Map
from ....images.working import find_crop
from ....intensity.shared import IntensityStatistics, SharedScaling, measure_intensities
from ....io.label_format import STAMP_KEY
from ....io.label_tiffs import class_tiff_stamp, write_class_tiff
from ....io.labels import write_classes
from ....io.npz import read_archive, write_archive
from ....io.quiet import quietly
from ....regions.classes.descriptions import Description, Segmented, describe_segments
from ....regions.classes.model import (
    SegmentClasses,
    classify,
    fit_classes,
    fitted_kind,
    kind_of,
    net_of,
    scaling_of,
)
from ..journal import CLASSES_FILE, CLASSES_SHEET, DESCRIPTIONS, INTENSITY_STATISTICS
from ..ranks import Ranks
from ..shards import in_archive_order, share_of
from ..streaming import Runner, failure_message
from .class_sheet import Sheet
from .cuts import Cut

_VERSION = 1


@dataclass
class Classifier:
    """Writes `classes/`, `classes.npz` and `classes.jpg` in a run's folder."""

    folder: Path
    runner: Runner
    ranks: Ranks
    scaling: SharedScaling = field(default_factory=SharedScaling)
    kind: str = ""  # of the features

    def run(self, classes: SegmentClasses, cuts: Sequence[Cut]) -> list[str]:
        """Fit `classes` unless they are fitted, and apply them. Returns the failures' messages."""
        cuts = in_archive_order(cuts)
        self.kind = fitted_kind(classes) if len(classes.centres) else kind_of(self.runner.model)
        self.scaling = scaling_of(classes) if len(classes.centres) else self._find_scaling(cuts)
        todo = [
            cut
            for cut in share_of(cuts, self.ranks.rank, self.ranks.size)
            if self._stored(cut) is None
        ]
        outcomes = self.runner.resuming(todo, self._describe)
        own = [each for each in self.ranks.progress(outcomes, len(todo) * self.ranks.size) if each]
        failures = [each for part in self.ranks.gather(own) for each in part]

        def fit() -> dict[str, torch.Tensor]:
            if not len(classes.centres):
                described = (each for each in map(self._stored, cuts) if each is not None)
                fit_classes(classes, described, self.kind, self.scaling)
            classes.save(self.folder / CLASSES_FILE)
            return dict(classes.named_buffers(recurse=False))

        classes.load_state_dict(self.ranks.decide(fit), strict=False)
        paint = partial(self._paint, classes)
        list(engine_for(self.runner.model).map(paint, self.ranks.share(cuts)))
        self.ranks.gather(None)  # so that every rank's files are there
        self.ranks.decide(lambda: self._draw_sheet(classes, cuts))
        return failures

    def _find_scaling(self, cuts: Sequence[Cut]) -> SharedScaling:
        """Every rank gets the same, however many there are."""
        options, engine = self.runner.model.options, engine_for(self.runner.model)
        images = list({cut.task: cut for cut in cuts}.values())

        def count(cut: Cut) -> None:
            with suppress(OSError, ValueError):  # it is reported when it cannot be described
                if self._statistics(cut) is None:
                    statistics = cut.task.read(options, measure_intensities).extra.encoded()
                    arrays = {"stamp": _file_stamp(cut), "census": statistics}
                    write_archive(self._path(cut, INTENSITY_STATISTICS), _VERSION, arrays)

        list(engine.map(count, share_of(images, self.ranks.rank, self.ranks.size)))
        self.ranks.gather(None)
        all_statistics = filter(None, map(self._statistics, images))
        return self.ranks.decide(lambda: SharedScaling.of(all_statistics, options.value_range))

    def _statistics(self, cut: Cut) -> IntensityStatistics | None:
        path = self._path(cut, INTENSITY_STATISTICS)
        with suppress(OSError, ValueError), read_archive(path, _VERSION, "sound") as kept:
            if str(kept["stamp"]) == _file_stamp(cut):
                return IntensityStatistics.decoded(str(kept["census"]))
        return None

    def _describe(self, model: AFGraph, cuts: Sequence[Cut]) -> Iterator[str | None]:
        net = net_of(model)

        def prepare(cut: Cut, _each: Map) -> Segmented:
            image, labels = (
                cut.task.read(model.options, self.scaling.show),
                cut.labels.read(),
            )
            if labels.shape != image.size:
                raise ValueError("it has changed since it was segmented; name it as an input again")
            crop = find_crop(image, model.options.working_pixels, net is not None)
            return Segmented(image, crop, torch.from_numpy(labels))

        def finish(job: Job[Segmented, Description]) -> str | None:
            if job.result is None:
                return failure_message(job.item.task.path, job.error or ValueError())
            arrays = {name: each.numpy() for name, each in job.result._asdict().items()}
            stamp = self._stamp(job.item)
            write_archive(self._path(job.item), _VERSION, {"stamp": stamp, **arrays})
            return None

        plan: Plan[Segmented, list[Description], Description] = Plan(
            prepare, partial(describe_segments, kind=self.kind, net=net), list, keep_going=True
        )
        return self.runner.engine(model).run(cuts, plan, finish)

    def _path(self, cut: Cut, kind: str = DESCRIPTIONS) -> Path:
        return self.folder / kind / f"{cut.name}.npz"

    def _stamp(self, cut: Cut) -> str:
        return _file_stamp(cut) + self.scaling.encoded() + self.kind

    def _stored(self, cut: Cut) -> Description | None:
        """None if there is no description, or the labels or the scaling have changed since."""
        with (
            suppress(OSError, ValueError),
            read_archive(self._path(cut), _VERSION, "sound") as kept,
        ):
            if str(kept["stamp"]) == self._stamp(cut):
                return Description(*(torch.tensor(kept[name]) for name in Description._fields))
        return None

    def _paint(self, classes: SegmentClasses, cut: Cut) -> None:
        png, tif = (self.folder / "classes" / f"{cut.name}.{each}" for each in ("png", "tif"))
        if (description := self._stored(cut)) is None:
            png.unlink(missing_ok=True)
            tif.unlink(missing_ok=True)
            return
        table = classify(classes, description)[1].numpy()
        stamp = hashlib.sha256(_file_stamp(cut).encode() + table.tobytes()).hexdigest()[:16]
        paths = [png, tif] if cut.labels.path.suffix == ".tif" else [png]
        if all(_stamp_of(path) == stamp for path in paths):
            return
        painted = np.append(table, -1)[cut.labels.read()]
        write_classes(png, painted, stamp)
        if tif in paths:
            write_class_tiff(tif, painted, stamp, cut.labels.content())

    def _draw_sheet(self, classes: SegmentClasses, cuts: Sequence[Cut]) -> None:
        sheet = Sheet(len(classes.centres))
        for cut in cuts:
            if (description := self._stored(cut)) is not None:
                distances, kinds = classify(classes, description)
                tables = (each.numpy() for each in (kinds, description.shares, distances))
                sheet.offer(cut.task, cut.labels, *tables)
        sheet.write(self.folder / CLASSES_SHEET, self.runner.model.options)


def _file_stamp(cut: Cut) -> str:
    return json.dumps(cut.labels.stamp())


def _stamp_of(path: Path) -> str | None:
    """What a class map was made from; None if it is missing or damaged."""
    with suppress(OSError, SyntaxError, ValueError, IndexError, struct.error):
        if path.suffix == ".tif":
            return class_tiff_stamp(path)
        with quietly(), Image.open(path) as image:
            image.verify()
            return image.info.get(STAMP_KEY)
    return None
