"""Overlays and thumbnails for labels that are finished already. The labels are never changed."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ....engine.jobs import Job
from ....images.checked import CheckedImage
from ....linalg.grouping import nearest_positions
from ....pipeline.samples import Sample
from ....pipeline.stages import Pipeline
from ..journal import Record, fingerprint
from ..label_files import LabelFile
from ..outputs import Outputs, Result, write_ucm
from ..ranks import Ranks
from ..shards import in_archive_order, share_of
from ..streaming import Runner, failure_message
from ..tasks import Task


def lacking_overlays(folder: Path, records: Iterable[Record], outputs: Outputs) -> list[Record]:
    """The records of images that have labels, but not every overlay that is asked for."""
    return [x for x in records if not x["error"] and _missing_kinds(folder, x, outputs)]


def add_overlays(
    folder: Path, records: Sequence[Record], outputs: Outputs, runner: Runner, ranks: Ranks
) -> Iterator[Record | str]:
    """For this rank's share: each image's new record, or the message of its failure."""
    by_task = {Task.of(record): record for record in records}
    tasks = share_of(in_archive_order(by_task), ranks.rank, ranks.size)

    def draw(
        task: Task, image: CheckedImage | None = None, strength: np.ndarray | None = None
    ) -> Record | str:
        record = by_task[task]
        kinds = _missing_kinds(folder, record, outputs)
        try:
            if strength is not None:
                rows, columns = map(nearest_positions, _size(record), strength.shape)
                write_ucm(folder / outputs.files(task.name)["ucm", 0], strength[rows][:, columns])
            if kinds - {"ucm"}:
                if image is None or image.size != _size(record):
                    image = task.read(runner.model.options)
                cuts = [LabelFile.of_cut(folder, record, cut).read() for cut in outputs.folders]
                outputs.write_overlays(folder, task.name, image, cuts, kinds)
        except (ValueError, OSError) as error:
            return failure_message(task.path, error)
        written = (path for (kind, _), path in outputs.files(task.name).items() if kind in kinds)
        sizes = {path: (folder / path).stat().st_size for path in written}
        return record | {"files": record["files"] | sizes}

    def read_as_segmented(task: Task, pipeline: Pipeline) -> CheckedImage:
        level = by_task[task].get("read_at_level", task.level)
        return task._replace(level=level).read(pipeline.options)

    def draw_solved(job: Job[Sample, Result]) -> Record | str:
        if job.work is None or job.result is None:
            return failure_message(job.item.path, job.error or ValueError())
        return draw(job.item, job.work.image, job.result.strength)

    # Only the ultrametric contour map needs the image to be solved again.
    unsolved = {x for x in tasks if "ucm" in _missing_kinds(folder, by_task[x], outputs)}
    yield from runner.engine(runner.model).map(draw, (x for x in tasks if x not in unsolved))
    rest = [task for task in tasks if task in unsolved]
    yield from runner.run(rest, read_as_segmented, outputs.cut, draw_solved, nested=True)


def _missing_kinds(folder: Path, record: Record, outputs: Outputs) -> set[str]:
    return {
        kind
        for (kind, _), path in outputs.files(record["name"]).items()
        if kind != "labels" and record["files"].get(path) != (fingerprint(folder / path) or [-1])[0]
    }


def _size(record: Record) -> tuple[int, int]:
    return record["height"], record["width"]
