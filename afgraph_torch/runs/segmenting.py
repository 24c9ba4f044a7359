"""The overnight run: decode, over-segment, solve and write, all overlapping, in flat memory."""

import errno
import hashlib
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from .. import __version__
from ..engine.jobs import Job
from ..presets import Options
from ..samples import Sample
from .journal import Journal, Record, encode, fingerprint
from .outputs import Outputs, Result
from .sheets import write_contact_sheet, write_records
from .sources import Source, result_names
from .streaming import Runner, describe
from .team import Team

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)
_PACE_ONLY = ("batch_size", "workers", "learnable")


class Task(NamedTuple):
    path: str
    name: str


def segment_files(
    runner: Runner,
    sources: Sequence[Source],
    folder: Path,
    outputs: Outputs,
    team: Team,
    overwrite: bool,
) -> int:
    """Segment the sources that `folder` has no current results for. Returns how many failed."""
    journal, started = Journal(folder), time.perf_counter()
    with ExitStack() as stack:

        def plan() -> tuple[list[Task], int]:
            _refuse_inputs_among_results(sources, folder)
            stack.enter_context(journal.locked())
            journal.begin(
                _settings(runner.model.options) | asdict(outputs), _settings(Options()), overwrite
            )
            return _pending(sources, journal), journal.next_number()

        (tasks, number), failures = team.decide(plan), 0
        with journal.open(number, team.rank) as file:
            records = _work(runner, team.share(tasks), journal, outputs)
            for record in team.progress(records, len(tasks)):
                file.write(encode(record))
                if record["error"]:
                    failures += 1
                    tqdm.write(f"afgraph: failed: {record['error']}", sys.stderr)
        failures = sum(team.gather(failures))
        team.decide(lambda: _summarise(journal, outputs))
    if team.leads:
        print(
            f"{len(tasks) - failures} segmented, {len(sources) - len(tasks)} already done, "
            f"{failures} failed in {time.perf_counter() - started:.1f} s; results are in {folder}"
        )
    return failures


def _settings(options: Options) -> dict[str, Any]:
    """The options that shape the labels. Weights count by their content."""
    settings = {name: value for name, value in asdict(options).items() if name not in _PACE_ONLY}
    if options.weights is not None:
        settings["weights"] = hashlib.sha256(Path(options.weights).read_bytes()).hexdigest()
    return settings


def _refuse_inputs_among_results(sources: Sequence[Source], folder: Path) -> None:
    kinds = ("labels", "boundaries", "mean", "ucm", "thumbnails")
    results = tuple(os.path.realpath(folder / kind) + os.sep for kind in kinds)
    for source in sources:
        if os.path.realpath(source.path).startswith(results):
            raise ValueError(f"{source.path} lies where results go; choose another output folder")


def _pending(sources: Sequence[Source], journal: Journal) -> list[Task]:
    records = journal.read()
    taken = {record["input"]: name for name, record in records.items()}
    # A file that is gone gives up its name, so a moved data set replaces its own results.
    taken = {path: name for path, name in taken.items() if os.path.lexists(path)}

    def is_current(task: Task, record: Record | None) -> bool:
        if record is None or record["error"] or record["input"] != task.path:
            return False
        sizes = (
            (fingerprint(journal.folder / name), size) for name, size in record["files"].items()
        )
        intact = all(found and found[0] == size for found, size in sizes)
        return intact and record["fingerprint"] == fingerprint(task.path)

    tasks = map(Task, (source.path for source in sources), result_names(sources, taken))
    return [task for task in tasks if not is_current(task, records.get(task.name))]


def _work(
    runner: Runner, tasks: Sequence[Task], journal: Journal, outputs: Outputs
) -> Iterator[Record]:
    fingerprints: dict[str, list[int] | None] = {}

    def path_of(task: Task) -> str:
        fingerprints[task.name] = fingerprint(task.path)  # before the file is read
        return task.path

    def write(job: Job[Sample, Result]) -> Record:
        (path, name), started = job.item, time.perf_counter()
        files = outputs.files(name).values()
        record: Record = {"name": name, "input": path, "files": {}}
        record["fingerprint"] = fingerprints.pop(name)
        error = job.error
        if job.work is not None and job.result is not None:
            try:
                record["k"] = outputs.write(journal.folder, name, job.work.picture, job.result)
                record["files"] = {each: (journal.folder / each).stat().st_size for each in files}
                record["height"], record["width"] = job.work.picture.size
            except Exception as failure:
                error = failure
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            raise OSError(
                f"cannot write ({error.strerror}); make room and run the same command again"
            )
        if error is not None:
            journal.remove(files)  # they would belong to what the file once was
        seconds = round(job.seconds + time.perf_counter() - started, 3)
        message = None if error is None else describe(path, error)
        return record | {"seconds": seconds, "error": message, "version": __version__}

    return runner.run(tasks, path_of, outputs.cut, write, outputs.needs_hierarchy)


def _summarise(journal: Journal, outputs: Outputs) -> None:
    records = journal.fold()
    write_records(journal.folder / "records.csv", records)
    if outputs.contact_sheet:
        write_contact_sheet(journal.folder, records)
