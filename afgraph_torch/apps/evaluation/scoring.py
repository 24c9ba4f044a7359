"""A data set's images scored one by one: a sweep for each, or the reason why not."""

import glob
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path, PurePosixPath

from ...datasets.folder import SegmentationDataset
from ...engine.jobs import Job
from ...images.checked import CheckedImage
from ...io.label_maps import LABEL_SUFFIXES, read_label_maps
from ...io.names import relative_names
from ...pipeline.samples import Sample
from ...pipeline.stages import Pipeline
from ...runs.streaming import Runner, failure_message
from .protocols import NO_EXTRAS, Cuts, Extras, Sweep, cut_at_every_k, sweep_cuts, sweep_maps

Outcome = tuple[int, Sweep | str]


def score_model(
    runner: Runner,
    dataset: SegmentationDataset,
    indices: Sequence[int],
    max_k: int,
    extras: Extras = NO_EXTRAS,
) -> Iterator[Outcome]:
    """Segment at every k up to `max_k`, from one solve an image."""

    def score(job: Job[Sample, Cuts]) -> Outcome:
        try:
            if job.result is not None:
                return job.item, sweep_cuts(job.result, dataset.ground_truths(job.item), extras)
        except ValueError as error:
            job.error = error
        return job.item, failure_message(dataset.images[job.item], job.error or ValueError())

    def read(index: int, pipeline: Pipeline) -> CheckedImage:
        return dataset._read_image(index, pipeline.options)

    return runner.run(indices, read, partial(cut_at_every_k, max_k=max_k), score)


def score_labels(
    folder: Path, dataset: SegmentationDataset, indices: Sequence[int], extras: Extras = NO_EXTRAS
) -> Iterator[Outcome]:
    """Score the label maps that another tool, or `afgraph segment`, left in `folder`."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder of label maps")
    # `afgraph segment` names its results below the images' own folder, and a COCO file may not.
    below_common_folder = relative_names([PurePosixPath("/", name) for name in dataset.names])
    for index in indices:
        try:
            name, shorter = dataset.names[index], below_common_folder[index].as_posix()
            paths = _label_files(folder, name) or _label_files(folder, shorter)
            if not paths:
                raise ValueError(
                    f"found no labels for it in {folder}; expected {name}.png, .tif, .npy or .mat"
                )
            maps = [labels for path in paths for labels in read_label_maps(path)]
            yield index, sweep_maps(maps, dataset.ground_truths(index), extras)
        except ValueError as error:
            yield index, failure_message(dataset.images[index], error)


def _label_files(folder: Path, name: str) -> list[Path]:
    """`NAME.png`; else the files in `NAME/`; else `*/NAME.png`. Numbers in names sort by value."""
    stem = Path(name).name
    for pattern, named in (
        (f"{glob.escape(name)}.*", True),
        (f"{glob.escape(name)}/[!.]*", False),
        (f"*/{glob.escape(name)}.*", True),
    ):
        paths = [
            path
            for path in folder.glob(pattern)
            if path.suffix.lower() in LABEL_SUFFIXES and (path.stem == stem or not named)
        ]
        if paths:
            return sorted(
                paths, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(12), str(path))
            )
    return []
