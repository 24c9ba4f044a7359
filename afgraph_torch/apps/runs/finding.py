"""The finder of a run with `--examples`: read from its file, or fitted on labelled images."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...api.model import AFGraph, engine_for
from ...datasets.folder import SegmentationDataset
from ...datasets.survey import Survey
from ...regions.finder.examples import Example, checked_examples, digest_of
from ...regions.finder.fitted import KEPT_OPTIONS, Fitted
from ...regions.finder.model import check_network, fit_examples
from .journal import FINDER_FILE
from .streaming import Runner

_FEW_HELD_OUT = 20  # objects, under which the F1 is only a rough guide


def fitted_on(datasets: Sequence[SegmentationDataset], runner: Runner, folder: Path) -> Fitted:
    """The one in the run's `folder` serves, if it is of the same examples and options."""
    examples, options = read_examples(datasets, runner.model), runner.model.options
    kept = [getattr(options, name) for name in (*KEPT_OPTIONS, "seed") if name != "weights"]
    identity = hashlib.sha256(repr((digest_of(examples), kept)).encode()).hexdigest()[:16]
    with suppress(OSError, ValueError):
        check_network(runner.model, stored := Fitted.load(folder / FINDER_FILE))
        if stored.examples == identity:
            return stored
    (fitted,) = runner.resuming(
        [examples], lambda model, rest: map(partial(fit_examples, model), rest)
    )
    return replace(fitted, examples=identity)


def read_examples(datasets: Sequence[SegmentationDataset], model: AFGraph) -> list[Example]:
    """It prints what each data set holds. An image's first annotator counts."""
    images, masks, classes, engine = [], [], [], engine_for(model)
    for dataset in datasets:
        survey = Survey.total(engine.map(partial(Survey.of_image, dataset), range(len(dataset))))
        if survey.failures:
            raise ValueError(survey.failures[0])
        print(f"{dataset.root}: {survey.report(dataset)}")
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
            print(f"  images that are not used, since they have no object: {unused}")
    return checked_examples(images, masks, classes, split_binary=False)


def held_out_report(fitted: Fitted) -> str:
    found, false, missed, least_area = score = fitted.held_out
    if math.isnan(score.f1):
        return "There are too few examples to leave any out for an F1; label at least three objects"
    rough = "; that is few, so label more for a firmer figure" * (found + missed < _FEW_HELD_OUT)
    return (
        f"F1 {score.f1:.2f} on examples that were left out of the fit: {found} found, "
        f"{missed} missed, {false} false (errors under {least_area} pixels are not counted){rough}"
    )
