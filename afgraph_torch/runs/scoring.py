"""A data set's images scored one by one: a sweep for each, or the reason why not."""

import glob
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..datasets.folder import SegmentationDataset
from ..datasets.formats import LABEL_SUFFIXES, read_label_maps
from ..evaluation import Cuts, Sweep, cut_at_every_k, sweep_cuts, sweep_maps
from ..model import AFGraph
from ..runtime import in_order
from .streaming import Job, describe, solve_files

Outcome = tuple[int, Sweep | str]


def score_model(
    model: AFGraph,
    dataset: SegmentationDataset,
    indices: Sequence[int],
    max_k: int,
    cache: Path | None,
) -> Iterator[Outcome]:
    """Segment at every k up to `max_k`, from one solve an image."""

    def score(job: Job[Cuts]) -> Outcome:
        index = indices[job.index]
        try:
            if job.result is None:
                raise ValueError(describe(dataset.images[index], job.error or ValueError()))
            return index, sweep_cuts(job.result, dataset.ground_truths(index))
        except ValueError as error:
            return index, describe(dataset.images[index], error)

    paths = [dataset.images[index] for index in indices]
    jobs = solve_files(model, paths, cache, lambda solution: cut_at_every_k(solution, max_k))
    return in_order(score, jobs, model._workers())


def score_labels(
    folder: Path, dataset: SegmentationDataset, indices: Sequence[int]
) -> Iterator[Outcome]:
    """Score the label maps that another tool, or `afgraph segment`, left in `folder`."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder of label maps")
    for index in indices:
        try:
            paths = _label_files(folder, dataset.names[index])
            maps = [labels for path in paths for labels in read_label_maps(path)]
            yield index, sweep_maps(maps, dataset.ground_truths(index))
        except ValueError as error:
            yield index, describe(dataset.images[index], error)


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
    raise ValueError(f"found no labels for it in {folder}; expected {name}.png, .npy or .mat")
