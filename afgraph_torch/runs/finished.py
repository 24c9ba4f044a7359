"""A finished run, opened again without its inputs: to export it, or to look at it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..api.hints import Device
from ..api.model import AFGraph
from ..regions.finder.fitted import FinderState
from ..regions.scribbles.state import ClassifierState, scaled_options
from .calls import Call, flags_of
from .classifying import CLASSIFIER_FILE
from .context import RunContext
from .finding import FINDER_FILE
from .folder import RUN_FILE, RunFolder, records_in
from .legacy import earlier_table_flags
from .options import EXPORT_FLAGS, RunOptions, flag_of
from .ranks import Ranks
from .report import Report
from .settings import LabelSettings, Settings, read_settings
from .streaming import Runner

_READING = ("value_range", "bands", "transparency")


def stored_settings(folder: Path) -> Settings:
    if not (settings := read_settings(folder)):
        raise ValueError(f"{folder} has no {RUN_FILE} that can be read; name its images as inputs")
    return settings


def reading_options(settings: Settings) -> dict[str, Any]:
    """Pick the options that say how a run has read its images."""
    return {name: settings[name] for name in _READING if name in settings}


def stored_call(folder: Path) -> Call:
    """Read a run's call; or of an earlier release's run, what its files still show of it."""
    call = Call.load(folder)
    return call if call != Call() else Call(flags=earlier_table_flags(folder))


def call_for_exports(folder: Path, options: RunOptions) -> Call:
    """Add some flags to the run's own call. They may only concern the exports."""
    given = flags_of(options) | ({"overwrite": True} if options.overwrite else {})
    if others := [name for name in given if name not in (*EXPORT_FLAGS, "corrections")]:
        raise ValueError(f"{flag_of(others[0])} needs inputs; without any, only exports are made")
    earlier = stored_call(folder)
    exports = earlier._replace(flags=given).after(earlier).flags
    kept = {name: value for name, value in earlier.flags.items() if name not in EXPORT_FLAGS}
    return earlier._replace(flags=kept | dict(exports))


def open_run(
    folder: Path, ranks: Ranks, call: Call | None = None, device: Device = None
) -> RunContext:
    """Open a run. Its model only reads images, unless an export of `call` needs the real one."""
    settings, flags = stored_settings(folder), call.flags if call else {}
    labelling = LabelSettings.of(settings)
    if call and (flags.keys() & {"classes", "proposals"} or "ucm" in flags.get("overlay", ())):
        if call.preset is None:
            raise ValueError(
                "--classes, --proposals and --overlay ucm need the run's model; "
                "name the inputs and the model too"
            )
        runner = ranks.runner(
            call.preset, None if device is None else str(device), dict(call.options), None
        )
    else:
        runner = Runner(AFGraph("parallel", **reading_options(settings)))
    if labelling.examples:
        runner.finder = FinderState.load(folder / FINDER_FILE)
    if labelling.scribbles:
        runner.classifier = ClassifierState.load(folder / CLASSIFIER_FILE)
        runner.model.options = scaled_options(runner.model.options, runner.classifier.scaling)
    labelling = replace(labelling, counts=tuple(labelling.counts))
    results, records = RunFolder(folder, ranks.rank), records_in(folder, ranks.rank)
    return RunContext(results, labelling, records, runner, ranks, Report())
