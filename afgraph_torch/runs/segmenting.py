"""The overnight run: decode, over-segment, solve and write, all overlapping, in flat memory."""

import errno
import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .. import __version__
from ..engine.devices import DeviceError
from ..engine.jobs import Job
from ..images.picture import Picture
from ..presets import Options
from ..samples import Sample
from .exports.choice import Exports
from .exports.sheets import write_contact_sheet, write_records
from .journal import RESULT_FOLDERS, Journal, Record, encode
from .label_files import Packer, write_packs
from .large import NotWhole, check_large, segment_large
from .outputs import Outputs, Result
from .planning import pending_tasks
from .shards import share_of
from .sources import Found, result_names
from .streaming import Runner, failure_message
from .tasks import Task, reading_of
from .team import Team

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_PACE_ONLY = ("batch_size", "workers", "learnable")


def segment_files(
    runner: Runner,
    found: Found,
    folder: Path,
    outputs: Outputs,
    exports: Exports,
    team: Team,
    overwrite: bool,
) -> int:
    """Segment the sources that `folder` has no current results for. Returns how many failed."""
    journal, options, started = Journal(folder), runner.model.options, time.perf_counter()
    with ExitStack() as stack:

        def plan() -> tuple[list[Task], int]:
            _refuse_inputs_among_results(found, folder)
            if outputs.pack and not any(source.member for source in found.sources):
                raise ValueError("--pack is for the pictures of archives, and no input is one")
            stack.enter_context(journal.locked())
            settings = _settings(options) | asdict(outputs) | {"masks": found.masks is not None}
            # A run from before there were ranges takes on this one; its results are checked.
            earlier = _settings(Options(value_range=options.value_range)) | {
                "masks": False,
                "level": 0,
                "pack": False,
            }
            journal.begin(settings, earlier, overwrite, _files_of_run(journal, found))
            if overwrite:
                _drop_the_rest(journal, found, exports)
            tasks = pending_tasks(found.sources, found.masks, journal, options, outputs)
            return tasks, journal.next_number()

        (tasks, number), failures = team.decide(plan), 0
        noted: list[Record] = []
        mine = share_of(tasks, team.rank, team.size)
        packer = Packer(folder, found.sources)
        with journal.open(number, team.rank) as file:
            records = _work(runner, mine, journal, outputs, exports)
            for record in team.progress(records, len(tasks)):
                file.write(encode(record))
                packer.add(record)
                if record["error"]:
                    failures += 1
                    tqdm.write(f"afgraph: failed: {record['error']}", sys.stderr)
                elif "unread_frames" in record or not any(record["k"]):
                    noted.append(record)
        failures = sum(team.gather(failures))
        for message in found.failures if team.leads else ():
            print(f"afgraph: failed: {message}", file=sys.stderr)
        noted = [record for part in team.gather(noted) for record in part]
        team.decide(lambda: _summarise(journal, outputs))
        unclassified = 0
        if exports.flags:
            done = list(journal.read().values())
            unclassified = exports.write(folder, done, outputs.folders, runner, team)
    if team.leads:
        print(
            f"{len(tasks) - failures} segmented, {len(found.sources) - len(tasks)} already done, "
            f"{failures + len(found.failures)} failed in {time.perf_counter() - started:.1f} s; "
            f"results are in {folder}"
        )
        _mention(found.skipped, "skipped, as not being pictures")
        partly_read = [record["input"] for record in noted if "unread_frames" in record]
        _mention(partly_read, "with further frames or slices, of which only the first was read")
        empty = [record["input"] for record in noted if not any(record["k"])]
        _mention(empty, "with every pixel left out by a mask, nodata or transparency")
        for flag in exports.left_stale(folder) if tasks else ():
            print(f"The results of {flag} are now out of date; run again with that flag")
    return failures + len(found.failures) + unclassified


def _files_of_run(journal: Journal, found: Found) -> Iterator[str]:
    """Those that the folder's run would write for these sources."""
    settings = journal.settings()
    with suppress(KeyError, TypeError):
        earlier = Outputs(
            **{each.name: settings[each.name] for each in fields(Outputs) if each.name in settings}
        )
        for name in result_names(found.sources, {}):
            yield from earlier.files(name).values()


def _drop_the_rest(journal: Journal, found: Found, exports: Exports) -> None:
    """Leave only what this command would make in a new folder, or could go on from."""
    records, named = journal.read(), {source.path for source in found.sources}
    journal.forget([name for name, record in records.items() if record["input"] not in named])
    files = [name for record in records.values() for name in record["files"]]
    journal.remove_derived(files, keeping=exports.flags)
    journal.remove_empty_folders()


def _mention(paths: Sequence[str], what: str) -> None:
    if paths:
        several = len(paths) > 1
        print(f"{len(paths)} file{'s' * several} {what}: {paths[0]}{' and others' * several}")


def _settings(options: Options) -> dict[str, Any]:
    """The options that shape the labels. Weights count by their content."""
    settings = {name: value for name, value in asdict(options).items() if name not in _PACE_ONLY}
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

    def read(task: Task, options: Options) -> Picture:
        inputs[task] = task.inputs()  # before the files are read
        check_large(task, options, outputs, exports.needing_whole_maps)
        return task.read(options)

    def write(job: Job[Sample, Result]) -> Record:
        if job.work is None or job.result is None:
            raise job.error or ValueError()
        picture = job.work.picture
        counts = outputs.write(journal.folder, job.item.name, picture, job.result)
        size = {"height": picture.size[0], "width": picture.size[1]}
        return {"k": counts} | size | reading_of(picture.ranges, picture.origin)

    def recorded(task: Task, step: Callable[[], Record], seconds: float) -> Record:
        files, started = outputs.files(task.name).values(), time.perf_counter()
        record: Record = inputs.pop(task) | {"files": {}, "error": None, "version": __version__}
        try:
            record |= step()
            record["files"] = {each: (journal.folder / each).stat().st_size for each in files}
        except DeviceError:
            raise
        except Exception as error:
            if isinstance(error, OSError) and error.errno in _NO_ROOM:
                raise OSError(
                    f"cannot write ({error.strerror}); make room and run the same command again"
                ) from None
            journal.remove(files)  # they would belong to what the file once was
            record["error"] = failure_message(task.path, error)
        return record | {"seconds": round(seconds + time.perf_counter() - started, 3)}

    def finish(job: Job[Sample, Result]) -> Record | Task:
        if isinstance(job.error, NotWhole):
            task: Task = job.item
            return task
        return recorded(job.item, partial(write, job), job.seconds)

    for each in runner.run(tasks, read, outputs.cut, finish, outputs.needs_hierarchy):
        if isinstance(each, Task):  # on this thread, which may feed the device
            each = recorded(each, partial(segment_large, runner, each, journal.folder, outputs), 0)
        yield each


def _summarise(journal: Journal, outputs: Outputs) -> None:
    records = journal.fold().values()
    if outputs.pack:
        write_packs(journal.folder, records)
        journal.remove_empty_folders()
    write_records(journal.folder / "records.csv", records)
    if outputs.contact_sheet:
        write_contact_sheet(journal.folder, records)
