"""What a format must say of itself, for a run to write it, keep it current and clean it up."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

from ...engine.jobs import Job
from ...images.checked import CheckedImage
from ...partition.solution import Solution
from ...pipeline.samples import Sample
from ...pipeline.stages import Pipeline
from ..context import Item, ItemSequence, RunContext
from ..options import RunOptions


class Export:
    """An output of `segment_files`. Subclass it, and pass an instance in `exports`.

    Override a pair of methods for each level that it writes at: an item, which is one label map;
    a sequence of linked frames; or the whole run. The first of a pair names files under the run's
    folder. The second fills them, at temporary `paths`, and is called only if they are missing or
    out of date. The run shares that work among threads and processes, gives the files their names,
    reports a failure, and deletes the files when their image's results go.

    Attributes:
        name: what the run's journal calls it; by default the name of its class.
        version: raise it when the format changes, and its files are written again.
        depends_on: the exports whose results it reads, if the run has them. `Item.labels` reads
            "link", and `Item.attributes` reads "classes" too.
        needs_whole_labels: whether it reads whole label maps, which the largest rasters lack.

    Examples:
        >>> import tempfile
        >>> import numpy as np
        >>> from PIL import Image
        >>> import afgraph_torch as af
        >>> class Areas(af.Export):
        ...     def item_files(self, item):
        ...         return [f"areas/{item.name}.txt"]
        ...
        ...     def write_item(self, item, paths):
        ...         np.savetxt(paths[0], np.bincount(item.labels.ravel()), "%d")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.new("L", (8, 6)).save(path := f"{folder}/a.png")
        ...     run = af.segment_files(path, f"{folder}/out", k=1, exports=[Areas()])
        ...     (run.folder / "areas/a.txt").read_text()
        '48\\n'
    """

    name: str
    flag = title = ""  # in messages: how the user asks for it, and what an image lacks if it fails
    version: int = 1
    depends_on: Sequence[str] = ("link", "classes")
    needs_whole_labels: bool = True

    _is_early = False  # whether it is written with the labels, while their image is in memory

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence["Export"]:
        """Build those of a built-in class that the flags ask for."""
        return []

    def settings(self) -> object:
        """List the options that shape its files, which are written again when those change.

        Returns:
            Values that JSON can hold; by default the fields of a dataclass.
        """
        return list(vars(self).values()) if dataclasses.is_dataclass(self) else None

    def item_files(self, item: Item) -> Sequence[str]:
        """Name the files of one label map.

        Args:
            item: the label map. Build the names on `item.name`.

        Returns:
            Paths under the run's folder.
        """
        return []

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        """Write the files of `item` to `paths`. Several threads call it at once."""

    def prepare(self, items: Sequence[Item], run: RunContext) -> Iterator[object]:
        """Compute something for many items at once, such as a batch on the device.

        Args:
            items: those that are about to be written.
            run: which they belong to.

        Returns:
            For each item in order, what `write_item` finds in `item.prepared`; or an exception.
        """
        return iter([None] * len(items))

    def sequence_files(self, sequence: ItemSequence) -> Sequence[str]:
        """Name the files of a stack, or of a folder of linked files.

        Args:
            sequence: its frames. Build the names on `sequence.name`.

        Returns:
            Paths under the run's folder.
        """
        return []

    def write_sequence(self, sequence: ItemSequence, paths: Sequence[Path]) -> None:
        """Write the files of `sequence` to `paths`."""

    def run_files(self, run: RunContext) -> Sequence[str]:
        """Name the files that are made from all the label maps.

        Args:
            run: whose `items()` are those maps.

        Returns:
            Paths under the run's folder.
        """
        return []

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        """Write the files of the whole `run` to `paths`, once its items' files are there."""


class FromHierarchy(Export):
    """An export of an image's hierarchy, which its labels do not hold.

    It is collected while the image is segmented. For a finished one, the model solves it again.

    Attributes:
        reads_full_size: whether the image must be read whole, at the size of its labels.
    """

    depends_on = ()
    reads_full_size = False
    _is_early = True

    def collect(self, solution: Solution) -> Sequence[object]:
        """Take what each image of a solved batch needs to the host."""
        raise NotImplementedError

    def prepare(self, items: Sequence[Item], run: RunContext) -> Iterator[object]:
        def read(item: Item, pipeline: Pipeline) -> CheckedImage:
            level = None if self.reads_full_size else item.record.read_at_level
            return item.task._replace(level=level or item.record.level).read(pipeline.options)

        def finish(job: Job[Sample, object]) -> object:
            return job.result if job.error is None else job.error

        return run.runner.run(items, read, self.collect, finish, nested=True)


def scopes_of(export: Export) -> list[str]:
    """List the levels that an export writes at, in their order."""
    scopes = "item", "sequence", "run"
    return [
        x
        for x in scopes
        if getattr(type(export), f"{x}_files") is not getattr(Export, f"{x}_files")
    ]


def works_in_batches(export: Export) -> bool:
    return type(export).prepare is not Export.prepare
