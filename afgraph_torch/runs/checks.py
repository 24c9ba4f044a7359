"""Checking the keywords of `segment_files` against each other, and against its model."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..presets import check_choice
from ..regions.finder.model import ObjectFinder, checked_threshold
from ..regions.learners import Learner
from ..regions.scribbles.model import PixelClassifier
from .flags import Flags
from .options import KEYWORDS, RunOptions, flag_of

_NOT_WITH_EXAMPLES = ("k", "detail", "classes", "connected", "labels")
_NOT_WITH_SCRIBBLES = (
    "k", "detail", "classes", "connected", "min_size", "labels", "examples", "link", "ctc",
    "proposals", "max_size", "exclude_border", "binary_masks", "mask_files", "mask_values",
)  # fmt: skip


def split_flags(flags: Mapping[str, Any], has_areas: bool) -> tuple[RunOptions, dict[str, Any]]:
    """Part the run's own keywords from the options of the model."""
    given = dict(flags)
    for name in given:
        check_choice("keyword", name, Flags.__annotations__)
    if (count := given.pop("n_segments", None)) is not None:  # as the rest of the library calls it
        given["k"] = count
    own = {name: given.pop(name) for name in KEYWORDS if name in given}
    return RunOptions.of(own, has_areas), given


def check_classifier_flags(
    options: RunOptions, overrides: Mapping[str, Any], model: object
) -> None:
    if options.scribbles and isinstance(model, Learner):
        raise ValueError("a fitted model takes no further scribbles; pass only one of the two")
    if options.scribbles or isinstance(model, PixelClassifier):
        _refuse(
            _NOT_WITH_SCRIBBLES, options, overrides, "--scribbles, whose classes are the labels"
        )


def check_finder_flags(options: RunOptions, overrides: Mapping[str, Any], model: object) -> None:
    if not (options.examples or isinstance(model, ObjectFinder)):
        if options.threshold is not None:
            raise ValueError("--threshold goes with --examples")
        return
    if options.examples and isinstance(model, ObjectFinder):
        raise ValueError("a fitted finder takes no further examples; pass only one of the two")
    _refuse(_NOT_WITH_EXAMPLES, options, overrides, "--examples, which decide the objects")
    if options.threshold is not None:
        checked_threshold(options.threshold, "--threshold")


def _refuse(
    names: Sequence[str], options: RunOptions, overrides: Mapping[str, Any], other: str
) -> None:
    given = vars(options) | dict(overrides) | {"classes": options.classes is not None}
    if name := next((x for x in names if given.get(x)), None):
        raise ValueError(f"{flag_of(name)} does not go with {other}")
