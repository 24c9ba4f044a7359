"""`segment_files`: the public function."""

import copy
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack, cast

from ..api.hints import Device, Preset
from ..api.identity import custom_parts
from ..api.model import AFGraph, device_of, with_options
from ..engine.devices import CPU
from ..presets import check_choice, check_count, resolve
from ..regions.classes.model import default_preset
from ..regions.finder.fitted import Fitted
from ..regions.finder.model import ObjectFinder, checked_threshold
from ..regions.finder.scorer import THRESHOLD
from ..regions.learners import LearnedState, Learner, fitted_of
from ..regions.scribbles.model import PixelClassifier
from ..regions.scribbles.state import ClassifierState
from . import classifying, finding
from .context import RunContext
from .driver import Driver
from .exports.protocol import Export, scopes_of
from .exports.registry import requested_exports
from .flags import FilePath, Flags
from .folder import RUN_FILE, RunFolder, records_in
from .options import KEYWORDS, RunOptions, as_paths, flag_of
from .processes import run_on_ranks, worthwhile_processes
from .ranks import Ranks, choose_device, is_one_of_several
from .report import Report
from .result import RecordList, Run
from .running import carry_out
from .settings import LabelSettings, read_settings, settings_of
from .sources import find_sources
from .streaming import Runner

if TYPE_CHECKING:
    from ..datasets.folder import SegmentationDataset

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
_NOT_WITH_SCRIBBLES = (
    "k", "detail", "classes", "connected", "min_size", "labels", "examples", "link", "ctc",
    "proposals", "binary_masks", "mask_files", "mask_values",
)  # fmt: skip


def segment_files(
    inputs: FilePath | Sequence[FilePath],
    output: FilePath,
    *,
    preset: Preset | None = None,
    model: AFGraph | ObjectFinder | PixelClassifier | None = None,
    device: Device = None,
    exports: Sequence[Export] = (),
    processes: int | Literal["auto"] = 1,
    progress: bool = False,
    **flags: Unpack[Flags],
) -> Run:
    """Segment files into a folder of label maps, tables and other exports, as the command does.

    A call goes on where an earlier one, or `afgraph segment`, left off. A file that fails is
    reported in the result, and the others go on. Under `torchrun`, the processes share the work.

    Args:
        inputs: files, folders, and zip, tar or Parquet archives.
        output: the folder of the results.
        preset: as for `segment`; by default "paper", or "objects" with `examples` or
            `scribbles`.
        model: in place of a preset: any `AFGraph`, or a fitted `ObjectFinder` or `PixelClassifier`.
            It is not changed.
        device: by default the model's own; or else a GPU if one works, and the CPU if not.
        exports: formats of your own; see `Export`.
        processes: how many share the work, spread over the GPUs unless one is named. "auto" is as
            many as the GPUs, the cores and the memory keep busy. A script must then make its call
            under `if __name__ == "__main__":`.
        progress: whether to show a progress bar. Nothing else is printed; the command's messages
            go to the logger "afgraph_torch".
        flags: those of `afgraph segment` with underscores, such as `k=5`, `table=True`,
            `pixel_size="0.25um"` or `examples="labelled/"`; and any option of `segment`.

    Returns:
        The `Run`, with a `Record` for every image.

    Raises:
        ValueError: if a flag is not valid, there is no image, or the folder holds another run.
        OSError: if the disk is full. What was finished is kept.

    Example:
        >>> import tempfile
        >>> from PIL import Image
        >>> import afgraph_torch as af
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Image.radial_gradient("L").save(f"{folder}/a.png")
        ...     run = af.segment_files(folder, f"{folder}/out", preset="parallel", k=3, table=True)
        ...     len((run.folder / "regions.csv").read_text().splitlines())
        4
        >>> [(record.name, record.k) for record in run.records]
        [('a', [3])]
    """
    paths, (folder,) = as_paths(inputs), as_paths([output])
    options, overrides = _split(flags, isinstance(model, PixelClassifier))
    if not paths and options.list_file is None:
        raise ValueError("nothing to segment; name files or folders, or pass --list")
    if wrong := [x for x in exports if not (isinstance(x, Export) and scopes_of(x))]:
        raise TypeError(
            f"an export must be an instance of af.Export that names files, got {wrong[0]!r}"
        )
    _check_classifier_flags(options, overrides, model)
    _check_finder_flags(options, overrides, model)
    learned = _given_state(options, model)
    if (count := _process_count(processes, device, model)) > 1:
        given = {"preset": preset, "model": model, "device": device, "exports": exports}
        call = partial(_without_records, paths, folder, progress=progress, **given, **flags)
        with _without_last_resort():
            return replace(run_on_ranks(call, count), records=RecordList.of(records_in(folder)))
    with _without_last_resort(), Ranks.join() as ranks:
        runner, custom = _runner(ranks, preset, model, device, options, overrides, learned)
        runner.shows_progress, report = progress and ranks.leads, Report()
        runner.named_device = None if device is None else str(device)
        datasets = [] if learned and options.scribbles else _open_marks(options, paths, folder)
        example_images = {path for each in datasets for path in each.images}
        example_files = {path for each in datasets for path in each._files()}
        found = ranks.on_first(lambda: find_sources(paths, folder, options, example_files))
        named = ", ".join(map(str, filter(None, (*paths, options.list_file))))
        # Even an archive with no image left takes its results out of an earlier run.
        is_update = found.archives and (folder / RUN_FILE).exists() and not options.overwrite
        if not (found.sources or is_update):
            raise found.nothing_found(named)
        if isinstance(learned, ClassifierState) or options.scribbles:
            stored = cast(ClassifierState | None, learned)
            classifying.add_classifier(runner, stored, datasets, options, folder, ranks, report)
        elif learned or datasets:
            finding.add_finder(
                runner, cast(Fitted | None, learned), datasets, folder, ranks, report
            )

        labelling = ranks.on_first(lambda: _label_settings(options, runner, folder))
        results, records = RunFolder(folder, ranks.rank), records_in(folder, ranks.rank)
        results.protect([*example_images, *example_files, *_other_files(options, runner.model)])
        run = RunContext(results, labelling, records, runner, ranks, report)
        driver = Driver(run, [*requested_exports(options, run), *exports])
        settings = settings_of(runner.model.options, custom, labelling)
        is_empty = not found.sources
        result = carry_out(run, driver, found, settings, options.overwrite)
    if is_empty:
        raise found.nothing_found(named)
    return result


def _given_state(options: RunOptions, model: object) -> LearnedState | None:
    """Find the finder or the classifier that is fitted already, if the run has one."""
    if isinstance(model, Learner):
        return cast(LearnedState, fitted_of(model))
    return finding.stored_finder(options) or classifying.stored_classifier(options)


def _open_marks(
    options: RunOptions, inputs: Sequence[Path], folder: Path
) -> "list[SegmentationDataset]":
    """Open the data sets of `--examples` or `--scribbles`."""
    if not options.scribbles:
        return finding.open_examples(options, inputs)
    from .scribble_sources import open_scribbles  # the data sets import torchvision

    return open_scribbles(options, inputs, folder)


def _process_count(processes: int | str, device: Device, model: object) -> int:
    if processes == "auto":
        given = model.segmenter if isinstance(model, Learner) else model
        place = device_of(given) if device is None and isinstance(given, AFGraph) else device
        name = None if place is None else str(place)
        return 1 if is_one_of_several() else worthwhile_processes(name)
    if (count := check_count("--processes", processes)) > 1 and is_one_of_several():
        raise ValueError("--processes does not go with torchrun, which starts the processes itself")
    return count


def _without_records(*arguments: Any, **keywords: Any) -> Run:
    """Be one rank of a run. The records may be many, so the parent reads them from the folder."""
    return replace(segment_files(*arguments, **keywords), records=())


def _split(flags: Mapping[str, Any], has_classifier: bool) -> tuple[RunOptions, dict[str, Any]]:
    """Part the run's own keywords from the options of the model."""
    given = dict(flags)
    for name in given:
        check_choice("keyword", name, Flags.__annotations__)
    if (count := given.pop("n_segments", None)) is not None:  # as the rest of the library calls it
        given["k"] = count
    own = {name: given.pop(name) for name in KEYWORDS if name in given}
    return RunOptions.of(own, has_classifier), given


def _check_classifier_flags(
    options: RunOptions, overrides: Mapping[str, Any], model: object
) -> None:
    if options.scribbles and isinstance(model, Learner):
        raise ValueError("a fitted model takes no further scribbles; pass only one of the two")
    if options.scribbles or isinstance(model, PixelClassifier):
        given = vars(options) | dict(overrides) | {"classes": options.classes is not None}
        if name := next((x for x in _NOT_WITH_SCRIBBLES if given.get(x)), None):
            raise ValueError(
                f"{flag_of(name)} does not go with --scribbles, whose classes are the labels"
            )


def _check_finder_flags(options: RunOptions, overrides: Mapping[str, Any], model: object) -> None:
    if not (options.examples or isinstance(model, ObjectFinder)):
        if options.threshold is not None:
            raise ValueError("--threshold goes with --examples")
        return
    if options.examples and isinstance(model, ObjectFinder):
        raise ValueError("a fitted finder takes no further examples; pass only one of the two")
    given = asdict(replace(options, classes=options.classes is not None)) | dict(overrides)
    for name in ("k", "detail", "classes", "connected", "labels"):
        if given.get(name):
            raise ValueError(
                f"{flag_of(name)} does not go with --examples, which decide the objects"
            )
    if options.threshold is not None:
        checked_threshold(options.threshold, "--threshold")


def _runner(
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


def _label_settings(options: RunOptions, runner: Runner, folder: Path) -> LabelSettings:
    link, finder, classifier = options.link, runner.finder, runner.classifier
    if options.stack and not (link or options.overwrite):  # a linked stack stays so
        link = (read_settings(folder) or {}).get("link")
    reading = {name: getattr(options, name) for name in ("void", "background", "binary_masks")}
    threshold = THRESHOLD if options.threshold is None else float(options.threshold)
    return LabelSettings(
        counts=options.k,
        format=options.format,
        connected=bool(options.connected),
        min_size=options.min_size,
        level=options.level,
        axes=options.axes,
        masks=options.masks is not None,
        pack=bool(options.pack),
        examples=finder.identity if finder else None,
        threshold=threshold if finder else None,
        scribbles=classifier.identity if classifier else None,
        labels=reading if options.labels else None,
        stack=bool(options.stack),
        link=link,
    )


def _other_files(options: RunOptions, model: AFGraph) -> list[Any]:
    """List the files that a run reads besides its images and their examples."""
    files = [
        x for x in (*options.examples, *options.scribbles, options.images) if x and x.is_file()
    ]
    others = options.list_file, options.classes, model.options.weights, model.options.backbone
    return [*files, *(each for each in others if isinstance(each, str | os.PathLike))]


@contextmanager
def _without_last_resort() -> Iterator[None]:
    """Keep Python from printing the package's warnings where the user has set up no logging."""
    logger, handler = logging.getLogger("afgraph_torch"), logging.NullHandler()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
