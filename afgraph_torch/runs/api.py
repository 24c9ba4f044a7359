"""`segment_files`: the public function."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack, cast

from ..api.hints import Device, Preset
from ..api.model import AFGraph, device_of
from ..presets import check_count
from ..regions.finder.fitted import FinderState
from ..regions.finder.model import ObjectFinder
from ..regions.finder.scorer import THRESHOLD
from ..regions.learners import Learner
from ..regions.scribbles.model import PixelClassifier
from ..regions.scribbles.state import ClassifierState
from . import classifying, finding
from .calls import Call
from .checks import check_classifier_flags, check_finder_flags, split_flags
from .context import RunContext
from .corrections import CORRECTIONS, SCRIBBLES, corrections_folder
from .driver import Driver
from .exports.protocol import Export, scopes_of
from .exports.registry import requested_exports
from .finished import call_for_exports, open_run
from .flags import FilePath, Flags
from .folder import RUN_FILE, RunFolder, records_in
from .models import given_state, make_runner
from .options import RunOptions, as_paths
from .processes import run_on_ranks, worthwhile_processes
from .ranks import Ranks, is_one_of_several
from .refitting import Marks
from .report import Report
from .result import RecordList, Run
from .running import carry_out
from .settings import LabelSettings, read_settings, settings_of
from .sources import Found, find_sources
from .streaming import OnProgress, Runner

if TYPE_CHECKING:
    from ..datasets.folder import SegmentationDataset


def segment_files(
    inputs: FilePath | Sequence[FilePath],
    output: FilePath,
    *,
    preset: Preset | None = None,
    model: AFGraph | ObjectFinder | PixelClassifier | None = None,
    device: Device = None,
    exports: Sequence[Export] = (),
    processes: int | Literal["auto"] = 1,
    progress: bool | OnProgress = False,
    **flags: Unpack[Flags],
) -> Run:
    """Segment files into a folder of label maps, tables and other exports, as the command does.

    A call goes on where an earlier one, or `afgraph segment`, left off. A file that fails is
    reported in the result, and the others go on. Under `torchrun`, the processes share the work.

    Args:
        inputs: files, folders, and zip, tar or Parquet archives. With none, the run in `output`
            takes in its corrections and renews its exports, and nothing is segmented.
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
        progress: whether to show a progress bar; or a function that gets a step's name, and how
            many of how many images are done. Nothing else is printed; the command's messages
            go to the logger "afgraph_torch".
        flags: those of `afgraph segment` with underscores, such as `k=5`, `table=True`,
            `pixel_size="0.25um"` or `examples="labelled/"`; and any option of `segment`.

    Returns:
        The `Run`, with a `Record` for every image.

    Raises:
        ValueError: if a flag is not valid, there is no image, or the folder holds another run.
        OSError: if the disk is full. What was finished is kept.

    Examples:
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
    is_export_only = not paths and flags.get("list") is None
    options, overrides = split_flags(flags, isinstance(model, PixelClassifier) or is_export_only)
    if is_export_only and not (folder / RUN_FILE).exists():
        raise ValueError("nothing to segment; name files or folders, or pass --list")
    if wrong := [x for x in exports if not (isinstance(x, Export) and scopes_of(x))]:
        raise TypeError(
            f"an export must be an instance of af.Export that names files, got {wrong[0]!r}"
        )
    if is_export_only:
        if preset or model is not None or overrides:
            raise ValueError("a model's options need inputs; without any, only exports are made")
        return _export(folder, options, exports, device, progress)
    check_classifier_flags(options, overrides, model)
    check_finder_flags(options, overrides, model)
    learned = given_state(options, model)
    if (count := _process_count(processes, device, model)) > 1:
        given = {"preset": preset, "model": model, "device": device, "exports": exports}
        rank = partial(_without_records, paths, folder, progress=progress, **given, **flags)
        with _without_last_resort():
            return replace(run_on_ranks(rank, count), records=RecordList.of(records_in(folder)))
    with _without_last_resort(), Ranks.join() as ranks:
        runner, custom = make_runner(ranks, preset, model, device, options, overrides, learned)
        runner.shows_progress, report = ranks.leads and progress, Report()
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
        corrections = corrections_folder(folder, options)
        if isinstance(learned, ClassifierState) or options.scribbles:
            stored = cast(ClassifierState | None, learned)
            marks = Marks(datasets, corrections / SCRIBBLES, options.overwrite)
            classifying.add_classifier(runner, stored, marks, options, folder, ranks, report)
        elif learned or datasets:
            marks = Marks(datasets, corrections, options.overwrite)
            finding.add_finder(
                runner, cast(FinderState | None, learned), marks, folder, ranks, report
            )

        labelling = ranks.on_first(lambda: _label_settings(options, runner, folder))
        results, records = RunFolder(folder, ranks.rank), records_in(folder, ranks.rank)
        results.protect([*example_images, *example_files, *_other_files(options, runner.model)])
        run = RunContext(results, labelling, records, runner, ranks, report)
        driver = Driver(run, [*requested_exports(options, run), *exports])
        settings = settings_of(runner.model.options, custom, labelling)
        is_empty = not found.sources
        if corrections != folder / CORRECTIONS:
            options = replace(options, corrections=corrections)
        call = Call.of(paths, runner.model.preset if model is None else None, overrides, options)
        call = call if options.overwrite else call.after(Call.load(folder))
        result = carry_out(run, driver, found, settings, call, options.overwrite)
    if is_empty:
        raise found.nothing_found(named)
    return result


def _export(
    folder: Path,
    given: RunOptions,
    exports: Sequence[Export],
    device: Device,
    progress: bool | OnProgress,
) -> Run:
    """Apply a finished run's corrections, and write its earlier exports and the given ones."""
    call = call_for_exports(folder, given)
    with _without_last_resort(), Ranks.join() as ranks:
        run = open_run(folder, ranks, call, device)
        run.runner.shows_progress = ranks.leads and progress
        options = RunOptions.of(call.export_flags | {"k": run.settings.counts}, has_areas=True)
        run.folder.protect(_other_files(options, run.runner.model))
        driver = Driver(run, [*requested_exports(options, run), *exports])
        return carry_out(run, driver, Found([], [], None, [], {}, []), None, call, False)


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
        max_size=options.max_size,
        exclude_border=bool(options.exclude_border),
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
