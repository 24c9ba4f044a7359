"""The overnight run: decode, over-segment, solve and write, all overlapping, in flat memory."""

import errno
import hashlib
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...engine.jobs import Job
from ...images.checked import CheckedImage
from ...pipeline.samples import Sample
from ...pipeline.stages import Pipeline
from ...pipeline.tiles.sources import WindowedImage
from ...presets import Options
from ...regions.finder.fitted import Fitted
from ...version import __version__
from . import sequences
from .exports.choice import Exports
from .exports.overlays import add_overlays, lacking_overlays
from .exports.sheets import write_contact_sheet, write_records
from .journal import FINDER_FILE, FRAMES, RESULT_FOLDERS, Journal, Record, encode, remove_pages
from .label_files import Packer, write_packs
from .large import choose_route
from .naming import result_names
from .outputs import Outputs, Result
from .planning import Pending, plan_run
from .ranks import Ranks
from .routes import Route
from .shards import share_of
from .sources import Found
from .streaming import Runner, failure_message
from .tasks import Task, close_stacks

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_SPEED_ONLY = ("batch_size", "workers", "learnable")


def segment_files(
    runner: Runner,
    found: Found,
    folder: Path,
    outputs: Outputs,
    exports: Exports,
    ranks: Ranks,
    overwrite: bool,
) -> int:
    """Segment the sources that `folder` has no current results for. Returns how many failed."""
    journal, options, started = Journal(folder), runner.model.options, time.perf_counter()
    if found.sources and outputs.pack and not any(source.member for source in found.sources):
        raise ValueError("--pack is for the images of archives, and no input is one")
    with ExitStack() as stack:
        stack.callback(close_stacks)

        def plan() -> tuple[Pending, int]:
            _refuse_inputs_among_results(found, folder)
            stack.enter_context(journal.locked())
            _begin(journal, found, options, outputs, exports, overwrite)
            if runner.finder is not None:
                runner.finder.save(folder / FINDER_FILE)
            return plan_run(found, journal, options, outputs), journal.next_number()

        (pending, number), failures = ranks.decide(plan), 0
        tasks, noted = pending.tasks, list[Record]()
        for note in found.notes if ranks.leads else ():
            print(f"afgraph: {note}", file=sys.stderr)
        mine = share_of(tasks, ranks.rank, ranks.size)
        packer = Packer(folder, pending.shard_sizes, outputs.folders)
        with journal.open(number, ranks.rank) as file:
            records = _work(runner, mine, journal, outputs, exports)
            for record in ranks.progress(records, len(tasks)):
                file.write(encode(record))
                packer.add(record)
                if record["error"]:
                    failures += 1
                    tqdm.write(f"afgraph: failed: {record['error']}", sys.stderr)
                elif "unread_frames" in record or _is_empty(record):
                    noted.append(record)
        failures = sum(ranks.gather(failures))
        for message in found.failures if ranks.leads else ():
            print(f"afgraph: failed: {message}", file=sys.stderr)
        noted = [record for part in ranks.gather(noted) for record in part]
        unfinished = _add_overlays(runner, journal, outputs, ranks) if outputs.overlay_flags else 0
        ranks.decide(lambda: _summarise(journal, outputs))
        ungathered = _gather(runner, journal, outputs, ranks) if outputs.in_sequences else []
        unfinished += len(ungathered)
        if exports.flags:
            left_out = {name for each in ungathered for name in each.frames}
            done = [record for name, record in journal.read().items() if name not in left_out]
            unfinished += exports.write(folder, done, outputs.folders, runner, ranks)
    if ranks.leads:
        print(
            f"{len(tasks) - failures} segmented, {pending.done} already done, "
            f"{failures + len(found.failures)} failed in {time.perf_counter() - started:.1f} s; "
            f"results are in {folder}"
        )
        if runner.finder is not None:
            counts = [sum(record["k"]) for record in journal.read().values() if not record["error"]]
            print(f"{sum(counts):,} objects in {len(counts):,} image{'s' * (len(counts) != 1)}")
        _mention(found.skipped, "skipped, as not being images")
        partly_read = [record["input"] for record in noted if "unread_frames" in record]
        if outputs.stack:
            _mention(partly_read, "with further images that are no frames of the stack, and unread")
        else:
            _mention(
                partly_read,
                "with further frames or slices, of which only one was read without --stack",
            )
        empty = [record["input"] for record in noted if _is_empty(record)]
        _mention(empty, "with every pixel masked by a mask, nodata or transparency")
        stale = _stale_overlays(journal, outputs) + exports.left_stale(folder)
        for flag in stale if tasks or pending.removed else ():
            print(f"The results of {flag} are now out of date; run again with that flag")
    return failures + len(found.failures) + unfinished


def _is_empty(record: Record) -> bool:
    return not (any(record["k"]) or "has_background" in record)


def _begin(
    journal: Journal,
    found: Found,
    options: Options,
    outputs: Outputs,
    exports: Exports,
    overwrite: bool,
) -> None:
    """Go on with the folder's run, or replace it."""
    earlier = _outputs_of_run(journal)
    recorded = outputs
    if outputs.examples and not (overwrite or (earlier and earlier.examples)):
        _refuse_another_finder(journal.folder / FINDER_FILE, outputs.examples)
    if earlier and not overwrite:  # so that `--overwrite` will know all that the folder may hold
        overlays = tuple(sorted({*earlier.overlays, *outputs.overlays}))
        sheet = earlier.contact_sheet or outputs.contact_sheet
        recorded = replace(outputs, overlays=overlays, contact_sheet=sheet)
    settings = _settings(options) | asdict(recorded) | {"masks": found.masks is not None}
    settings["linked_files"] = outputs.in_sequences and not outputs.stack
    # A run from before there were ranges takes on this one; its results are checked.
    defaults = _settings(Options(value_range=options.value_range))
    defaults |= {"masks": False, "level": 0, "pack": False, "stack": False, "linked_files": False}
    journal.begin(settings, defaults, overwrite, _files_for(earlier, found))
    if overwrite:
        if earlier and earlier.contact_sheet:  # or else such a page is not ours
            remove_pages(journal.folder)
        if earlier and earlier.examples and not outputs.examples:
            journal.remove([FINDER_FILE])
        journal.remove_summaries()
        _drop_the_rest(journal, found, outputs, exports)


def _refuse_another_finder(path: Path, identity: str) -> None:
    """One that no run wrote may be all that the user has left of their examples."""
    if path.exists() and Fitted.load(path).identity != identity:
        raise ValueError(f"{path} is another finder; use another folder, or --overwrite")


def _outputs_of_run(journal: Journal) -> Outputs | None:
    settings, names = journal.settings(), [each.name for each in fields(Outputs)]
    with suppress(TypeError):
        return Outputs(**{name: settings[name] for name in names if name in settings})
    return None


def _files_for(outputs: Outputs | None, found: Found) -> Iterator[str]:
    """Those that a run with these outputs would write for the sources."""
    if outputs is not None:
        for name in result_names(found.sources, {}):
            yield from (*outputs.files(name).values(), *outputs.side_files(name))


def _drop_the_rest(journal: Journal, found: Found, outputs: Outputs, exports: Exports) -> None:
    """Leave only what this command would make in a new folder, or could go on from."""
    records, named = journal.read(), {source.path for source in found.sources}
    journal.forget([name for name, record in records.items() if record["input"] not in named])
    journal.keep_only([*outputs.kinds, *outputs.side_folders, FRAMES])
    files = [name for record in records.values() for name in record["files"]]
    journal.remove_derived(files, keeping=exports.flags)
    journal.remove_empty_folders()


def _add_overlays(runner: Runner, journal: Journal, outputs: Outputs, ranks: Ranks) -> int:
    """Draw those that the folder's labels lack. Returns how many images failed."""
    records, number = ranks.decide(
        lambda: (
            lacking_overlays(journal.folder, journal.read().values(), outputs),
            journal.next_number(),
        )
    )
    failures = 0
    with journal.open(number, ranks.rank) as file:
        outcomes = add_overlays(journal.folder, records, outputs, runner, ranks)
        for outcome in ranks.progress(outcomes, len(records)) if records else ():
            if isinstance(outcome, str):
                failures += 1
                tqdm.write(f"afgraph: no overlays: {outcome}", sys.stderr)
            else:
                file.write(encode(outcome))
    return sum(ranks.gather(failures))


def _gather(
    runner: Runner, journal: Journal, outputs: Outputs, ranks: Ranks
) -> list[sequences.Sequence]:
    """Write every sequence's labels. Returns those that failed."""
    from .gathering import Gathering  # it imports SciPy and tifffile

    records, bands = journal.read(), runner.model.options.highest_band

    def gather(sequence: sequences.Sequence) -> tuple[sequences.Sequence, str | None]:
        parts = (
            Gathering(journal.folder, outputs, bands, records, sequence, x) for x in outputs.folders
        )
        return sequence, next(filter(None, [each.run() for each in parts]), None)

    outcomes = runner.engine(runner.model).map(gather, ranks.share(sequences.sequences_of(records)))
    failed = [each for part in ranks.gather([x for x in outcomes if x[1]]) for each in part]
    for _, message in failed if ranks.leads else ():
        print(f"afgraph: no new labels: {message}", file=sys.stderr)
    return [sequence for sequence, _ in failed]


def _stale_overlays(journal: Journal, outputs: Outputs) -> list[str]:
    """The flags whose overlays are in the folder, but that were not given this time."""
    missing = (_outputs_of_run(journal) or outputs).kinds - outputs.kinds
    return [
        "--contact-sheet" if kind == "thumbnails" else f"--overlay {kind}"
        for kind in sorted(missing)
    ]


def _mention(paths: Sequence[str], what: str) -> None:
    if paths := list(dict.fromkeys(paths)):
        several = len(paths) > 1
        print(f"{len(paths)} file{'s' * several} {what}: {paths[0]}{' and others' * several}")


def _settings(options: Options) -> dict[str, Any]:
    """The options that shape the labels. Weights count by their content."""
    settings = {name: value for name, value in asdict(options).items() if name not in _SPEED_ONLY}
    if not options.has_own_backbone:  # the built-in one is the same, wherever it lies
        settings["backbone"] = None
    if options.weights is not None:
        settings["weights"] = hashlib.sha256(Path(options.weights).read_bytes()).hexdigest()
    return settings


def _refuse_inputs_among_results(found: Found, folder: Path) -> None:
    results = tuple(os.path.realpath(folder / kind) + os.sep for kind in RESULT_FOLDERS)
    for path in filter(
        None, (found.masks, *{x.member.archive if x.member else x.path for x in found.sources})
    ):
        if (os.path.realpath(path) + os.sep).startswith(results):
            raise ValueError(f"{path} lies where results go; choose another output folder")


def _work(
    runner: Runner, tasks: Sequence[Task], journal: Journal, outputs: Outputs, exports: Exports
) -> Iterator[Record]:
    inputs: dict[Task, Record] = {}
    routes: dict[Task, Route] = {}

    def read(task: Task, pipeline: Pipeline) -> CheckedImage | WindowedImage:
        inputs[task] = task.inputs() | task.identity()  # before the files are read
        needing_whole_maps = exports.needing_whole_maps
        routes[task] = choose_route(task, pipeline, outputs, journal.folder, needing_whole_maps)
        return routes[task].read()

    def finish(job: Job[Sample, Result]) -> Record:
        task, route, started = job.item, routes.pop(job.item, None), time.perf_counter()
        record: Record = inputs.pop(task) | {"files": {}, "error": None, "version": __version__}
        if outputs.in_sequences:
            record["gathered_in"] = list(sequences.gathered_files(record, outputs))
        try:
            if route is None or job.work is None or job.result is None:
                raise job.error or ValueError()
            result, more = outputs.write_side_files(
                journal.folder, task.name, job.result, runner.finder
            )
            record |= route.write(job.work, result) | more
            files = route.files + outputs.side_files(task.name)
            record["files"] = {x: (journal.folder / x).stat().st_size for x in files}
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                raise OSError(
                    f"cannot write ({error.strerror}); make room and run the same command again"
                ) from None
            # They are of what the file once was.
            journal.remove([*outputs.files(task.name).values(), *outputs.side_files(task.name)])
            record["error"] = failure_message(task.path, error)
        return record | {"seconds": round(job.seconds + time.perf_counter() - started, 3)}

    return runner.run(tasks, read, outputs.cut, finish, outputs.needs_hierarchy)


def _summarise(journal: Journal, outputs: Outputs) -> None:
    records = journal.fold().values()
    if outputs.pack:
        write_packs(journal.folder, records, outputs.folders)
    journal.remove_empty_folders()
    write_records(journal.folder / "records.csv", records)
    if outputs.contact_sheet:
        write_contact_sheet(journal.folder, records)
