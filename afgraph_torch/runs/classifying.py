"""The classifier of a run with `--scribbles`: read from its file, or fitted on the scribbles."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..api.model import AFGraph
from ..images.checked import CheckedImage
from ..regions.learners import options_digest
from ..regions.scribbles.fitting import check_classes, describe_images, fit_classifier
from ..regions.scribbles.model import model_for
from ..regions.scribbles.reading import all_bands, scaling_of_files
from ..regions.scribbles.state import ClassifierState, for_classifying
from .options import RunOptions
from .ranks import Ranks
from .refitting import Marks
from .report import Report
from .streaming import Runner

if TYPE_CHECKING:
    from ..datasets.folder import SegmentationDataset
    from ..datasets.scribbles import ScribbledImage

CLASSIFIER_FILE = "classifier.npz"

_FEW_HELD_OUT = 10  # strokes, under which the accuracy is only a rough guide


def add_classifier(
    runner: Runner,
    stored: ClassifierState | None,
    marks: Marks,
    options: RunOptions,
    folder: Path,
    ranks: Ranks,
    report: Report,
) -> None:
    """Give `runner` the stored classifier, or one that the first rank fits on the data sets."""
    fit = partial(_fitted_on, marks, runner, options, folder, report.note)
    runner.classifier = classifier = stored or ranks.on_first(fit)
    runner.model = model_for(runner.model, classifier)
    runner.spare = runner.spare and model_for(runner.spare, classifier)
    classifier.check(runner.model)
    if ranks.leads:
        report.note(held_out_report(classifier))


def model_for_fitting(
    model: AFGraph, images: "Sequence[ScribbledImage]", level: int = 0, axes: str | None = None
) -> AFGraph:
    """Copy a model so that it reads all the images' bands, and in one range.

    Where the viewer has kept only what it showed of an image, every image is read as it is shown.
    """
    if any(each.is_as_shown for each in images):
        return for_classifying(model)
    paths = list(dict.fromkeys(each.path for each in images))
    model = for_classifying(model, bands=model.options.bands or all_bands(paths[0], (), axes))
    return for_classifying(model, scaling_of_files(paths, model.options, level, axes))


def image_digest(image: CheckedImage) -> bytes:
    """Hash all that a classifier sees of an image on the host."""
    digest = hashlib.sha256(repr(image.size).encode())
    for part in (image.values, image.mask, image.bands):
        digest.update(b"" if part is None else part.contiguous().numpy().data)
    return digest.digest()


def _fitted_on(
    marks: Marks,
    runner: Runner,
    options: RunOptions,
    folder: Path,
    say: Callable[[str], object],
) -> ClassifierState:
    """The classifier in the run's `folder` serves, if it is of the same scribbles and options."""
    read = partial(_read, runner.model, options, say)
    images, names, model, identity = read(marks.named)
    if (datasets := marks.with_corrections()) != marks.named:
        images, names, model, of_all = read(datasets)
        identity += f"+{of_all}"
    if stored := marks.stored_fit(ClassifierState, folder / CLASSIFIER_FILE, model, identity):
        return stored
    reading = model.options

    def fit(placed: AFGraph, images: "Sequence[ScribbledImage]") -> ClassifierState:
        placed = for_classifying(placed, reading.shared_scaling, bands=reading.bands)
        described = describe_images(placed, [partial(each.read, reading) for each in images])
        return fit_classifier(placed, described, [each.values for each in images], names)

    (fitted,) = runner.resuming([images], lambda placed, rest: map(partial(fit, placed), rest))
    return replace(fitted, examples=identity)


def _read(
    model: AFGraph,
    options: RunOptions,
    say: Callable[[str], object],
    datasets: "Sequence[SegmentationDataset]",
) -> "tuple[list[ScribbledImage], dict[int, str], AFGraph, str]":
    """Return the scribbled images, their classes' names, the model to read them, and a digest."""
    from ..datasets.scribbles import read_scribbles  # the data sets import torchvision

    images, names = read_scribbles(datasets, say)
    check_classes([each.values for each in images])
    model = model_for_fitting(model, images, options.level, options.axes)
    digest = hashlib.sha256(repr(names).encode())
    for each in images:
        digest.update(image_digest(each.read(model.options)) + each.values.tobytes())
    return images, names, model, options_digest(model, digest.hexdigest())


def held_out_report(fitted: ClassifierState) -> str:
    share, n_strokes = fitted.held_out
    if math.isnan(share):
        return "There are too few strokes to leave any out for a score; draw two for each class"
    rough = "; that is few, so draw more for a firmer figure" if n_strokes < _FEW_HELD_OUT else ""
    return f"{share:.0%} of the pixels right on {n_strokes} strokes, each left out of a fit{rough}"
