"""The finder of a run with `--examples`: read from its file, or fitted on labelled images."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..api.model import AFGraph, engine_for
from ..io.names import is_image_name
from ..regions.finder.examples import Example, checked_examples, digest_of
from ..regions.finder.fitted import FinderState
from ..regions.finder.model import fit_examples, with_backbone_features
from ..regions.learners import options_digest
from .options import CONVENTIONS, RunOptions
from .ranks import Ranks
from .refitting import Marks
from .report import Report
from .streaming import Runner

if TYPE_CHECKING:
    from ..datasets.folder import SegmentationDataset

FINDER_FILE = "finder.npz"

_FEW_HELD_OUT = 20  # objects, under which the F1 is only a rough guide


def open_examples(options: RunOptions, inputs: Sequence[Path]) -> "list[SegmentationDataset]":
    """A lone file of outlines is drawn on the image named with it, beside it, or as only input."""
    answers = {name: getattr(options, name) for name in CONVENTIONS}
    sources, images = [x for x in options.examples if x.suffix.lower() != ".npz"], options.images
    if options.labels is not None:  # which takes these too
        answers |= dict.fromkeys(CONVENTIONS[:3])
    if not (sources or images or any(answers.values())):
        return []  # before the data sets import torchvision
    from ..datasets.annotations import Conventions
    from ..datasets.opening import check_conventions, holds_outlines, open_dataset, rasters_beside

    conventions = Conventions(**answers, for_objects=True, for_examples=True, axes=options.axes)
    drawn = [path for path in sources if holds_outlines(path)]
    if len(drawn) == 1 and not images:
        named = [path for path in sources if is_image_name(path) and path.is_file()]
        if len(named) == 1 and len(sources) == 2:
            sources, images = drawn, named[0]
        elif len(sources) == len(inputs) == 1 and len(rasters_beside(drawn[0])) != 1:
            images = inputs[0]
    datasets = [
        open_dataset(x, images=images, conventions=conventions, level=options.level)
        for x in sources
    ]
    check_conventions(conventions, options.images, datasets)
    return datasets


def add_finder(
    runner: Runner,
    stored: FinderState | None,
    marks: Marks,
    folder: Path,
    ranks: Ranks,
    report: Report,
) -> None:
    """Give `runner` the stored finder, or one that the first rank fits on the data sets."""
    runner.model = with_backbone_features(runner.model)
    runner.spare = runner.spare and with_backbone_features(runner.spare)
    runner.finder = stored or ranks.on_first(lambda: _fitted_on(marks, runner, folder, report))
    runner.finder.check(runner.model)
    if ranks.leads:
        report.note(held_out_report(runner.finder))


def _fitted_on(marks: Marks, runner: Runner, folder: Path, report: Report) -> FinderState:
    """The finder in the run's `folder` serves, if it is of the same examples and options."""
    examples = read_examples(marks.named, runner.model, report.note)
    identity = options_digest(runner.model, digest_of(examples))
    if (datasets := marks.with_corrections()) != marks.named:
        examples = read_examples(datasets, runner.model, report.note)
        identity += f"+{digest_of(examples)[:16]}"
    ids: dict[str, int] = {}
    for name, number in (pair for each in datasets for pair in each._category_ids.items()):
        if name not in ids and number not in ids.values():
            ids[name] = number
    if stored := marks.stored_fit(FinderState, folder / FINDER_FILE, runner.model, identity):
        return replace(stored, category_ids=ids)
    (fitted,) = runner.resuming(
        [examples], lambda model, rest: map(partial(fit_examples, model), rest)
    )
    return replace(fitted, examples=identity, category_ids=ids)


def read_examples(
    datasets: "Sequence[SegmentationDataset]", model: AFGraph, say: Callable[[str], object]
) -> list[Example]:
    """Read the data sets, and `say` what each holds. An image's first annotator counts."""
    from ..datasets.survey import Survey

    images, masks, classes, engine = [], [], [], engine_for(model)
    for dataset in datasets:
        survey = Survey.total(engine.map(partial(Survey.of_image, dataset), range(len(dataset))))
        if survey.failures:
            raise ValueError(survey.failures[0])
        say(f"{dataset.root}: {survey.report(dataset)}")
        unused = 0
        for index in range(len(dataset)):
            truth = dataset._read_with_classes(index)
            if dataset._lists_unlabelled_images and not truth.classes:
                unused += 1
                continue
            images.append(dataset._read_image(index, model.options))
            masks.append(truth.maps[0])
            classes.append(truth.classes or None)
            if masks[-1].shape != images[-1].size:
                sizes = f"{images[-1].size} but its mask is {masks[-1].shape}"
                raise ValueError(f"{dataset.images[index]} is {sizes}")
        if unused:
            say(f"  images that are not used, since they have no object: {unused}")
    return checked_examples(images, masks, classes, split_binary=False)


def held_out_report(fitted: FinderState) -> str:
    found, false, missed, least_area = score = fitted.held_out
    if math.isnan(score.f1):
        return "There are too few examples to leave any out for an F1; label at least three objects"
    is_few = found + missed < _FEW_HELD_OUT
    rough = "; that is few, so label more for a firmer figure" if is_few else ""
    return (
        f"F1 {score.f1:.2f} on examples that were left out of the fit: {found} found, "
        f"{missed} missed, {false} false (errors under {least_area} pixels are not counted){rough}"
    )
