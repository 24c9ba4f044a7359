"""The model of a run: built from a preset or given, and put on its device."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from ..api.hints import Device
from ..api.identity import custom_parts
from ..api.model import AFGraph, device_of, with_options
from ..engine.devices import CPU
from ..presets import resolve
from ..regions.classes.model import default_preset
from ..regions.finder.fitted import FinderState
from ..regions.learners import LearnedState, Learner, fitted_of
from ..regions.scribbles.state import ClassifierState
from .options import RunOptions
from .ranks import Ranks, choose_device
from .streaming import Runner

# The options that may change for a model that is given, since they build none of its stages.
_FREE_OPTIONS = (
    "value_range",
    "bands",
    "transparency",
    "working_pixels",
    "detail",
    "batch_size",
    "workers",
)


def given_state(options: RunOptions, model: object) -> LearnedState | None:
    """Find the finder or the classifier that is fitted already, if the run has one."""
    if isinstance(model, Learner):
        return cast(LearnedState, fitted_of(model))
    finder = _stored(FinderState, options.examples, "examples")
    return finder or _stored(ClassifierState, options.scribbles, "scribbles")


def _stored(kind: type[LearnedState], paths: Sequence[Path], marks: str) -> LearnedState | None:
    """Read the fitted model that `--examples` or `--scribbles` names, if it names one's file."""
    if not any(path.suffix.lower() == ".npz" for path in paths):
        return None
    if len(paths) > 1:
        raise ValueError(
            f"a stored {kind.noun} cannot take further {marks}; name all of them instead"
        )
    return kind.load(paths[0])


def make_runner(
    ranks: Ranks,
    preset: str | None,
    model: AFGraph | Learner[Any] | None,
    device: Device,
    options: RunOptions,
    overrides: dict[str, Any],
    learned: LearnedState | None,
) -> tuple[Runner, str | None]:
    """Put the model on this rank's device. Also returns its `custom_parts`."""
    name = None if device is None else str(device)
    if model is None:
        of_classes = default_preset(overrides.get("encoder")) if options.classes else "paper"
        preset = preset or ("objects" if options.examples or options.scribbles else of_classes)
        overrides = overrides if learned is None else learned.options | overrides
        resolve(preset, overrides)
        return ranks.runner(preset, name, overrides, options.cache), None
    if not isinstance(model, AFGraph | Learner):
        raise TypeError(
            "model must be an AFGraph, an ObjectFinder or a PixelClassifier, "
            f"got {type(model).__name__}"
        )
    if fixed := ["preset"] if preset else [x for x in overrides if x not in _FREE_OPTIONS]:
        raise ValueError(f"{fixed[0]} does not go with model=; pass it when you build the model")
    given = model.segmenter if isinstance(model, Learner) else model
    own = with_options(given, **ranks.with_workers(given.options.workers, overrides))
    place = device_of(given)
    chosen = place if name is None and place else choose_device(name)
    spare = own if name is None and place is None and chosen != CPU else None
    placed = own if chosen == (place or CPU) else copy.deepcopy(own).to(chosen)
    return Runner(placed, spare, options.cache), custom_parts(given)
