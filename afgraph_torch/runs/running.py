"""One run, step by step: begin, plan, label, export, and clean up."""

import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import chain

from ..api.model import device_of
from ..engine.devices import CPU
from ..wording import counted
from .beginning import begin_run, refuse_inputs_among_results
from .calls import Call
from .context import RunContext
from .correcting import apply_corrections
from .corrections import corrections_folder
from .driver import Driver
from .folder import stop_if_disk_is_full
from .label_files import Packer, packs_of, write_packs
from .labelling import Outcome, labeller_of
from .planning import Pending, plan_run
from .processes import worthwhile_processes
from .record_table import RECORDS_FILE, remarks_on, write_record_table
from .report import log
from .result import RecordList, Run
from .sequences import describe_sequences
from .settings import Settings
from .shards import share_of
from .sources import Found
from .tasks import Task, close_stacks

_LONG_SECONDS = 60  # with more than half of the images still to go


def carry_out(
    run: RunContext,
    driver: Driver,
    found: Found,
    settings: Settings | None,
    call: Call,
    overwrite: bool,
) -> Run:
    """Bring the run's folder up to date with what was `found`. Every rank calls it.

    Args:
        settings: None for those that the folder has.
    """
    ranks, started = run.ranks, time.perf_counter()
    with ExitStack() as stack:
        for each in (run.folder, run.records, driver.ledger.products):
            stack.enter_context(closing(each))
        stack.callback(close_stacks)

        def plan() -> Pending:
            refuse_inputs_among_results(run, found)
            stack.enter_context(run.folder.locked())
            begin_run(run, driver, found, settings, overwrite)
            call.save(run.folder.path)
            return plan_run(found, run)

        try:
            pending = ranks.on_first(plan)
            found.sources.clear()  # the tasks hold all that is still needed of them
            _synchronise(run, driver)
            n_segmented, remarks = _label(run, driver, pending, found)
            _synchronise(run, driver)
            if ranks.on_first(lambda: _before_exports(run)):
                _synchronise(run, driver)
            driver.run()
            reports = ranks.gather(run.report)
            stale = ranks.on_first(lambda: _clean_up(run, driver, pending.tasks))
        except OSError as error:
            stop_if_disk_is_full(error)
            raise
        failures = [message for each in reports for message in each.failures]
        seconds = time.perf_counter() - started
        if ranks.leads:
            counts = f"{n_segmented} segmented, {pending.done} already done, {len(failures)} failed"
            log.info("%s in %.1f s; results are in %s", counts, seconds, run.folder.path)
            _conclude(run, found, remarks, stale)
        notes = list(dict.fromkeys(chain.from_iterable(ranks.gather(run.report.notes))))
        records = RecordList.of(run.records)
        ranks.gather(None)
    failures += [message for each in reports for message in each.lacking]
    outcome = n_segmented, pending.done, failures, notes, stale, seconds
    return Run(run.folder.path, records, *outcome, run.settings)


def _synchronise(run: RunContext, driver: Driver) -> None:
    """Wait for all ranks, and read what they have written."""
    run.ranks.gather(None)
    run.records.read_new_files()
    driver.ledger.refresh(labels_too=True)
    run.ranks.gather(None)


def _label(
    run: RunContext, driver: Driver, pending: Pending, found: Found
) -> tuple[int, dict[str, list[str]]]:
    """Give this rank's share of the tasks their labels.

    Returns:
        How many images all ranks have labelled; and the files of which something is to be said.
    """
    ranks, count, remarks = run.ranks, 0, defaultdict[str, list[str]](list)
    for note in found.notes if ranks.leads else ():
        run.report.note(note, is_warning=True)
    tasks = share_of(pending.tasks, ranks.rank, ranks.size)
    packer = Packer(run.folder, pending.shard_sizes)
    outcomes = _with_advice(labeller_of(run, driver).outcomes(tasks), len(tasks), run)
    with run.runner.progress(None, len(pending.tasks), leave=True, unit="image") as bar:
        for outcome in outcomes:
            bar.update(min(ranks.size, len(pending.tasks) - bar.n))  # this rank stands for all
            if isinstance(outcome, str):
                run.report.fail(outcome)
                continue
            run.records.add(outcome)
            packer.add(outcome)
            if outcome.error:
                run.report.fail(outcome.error)
                continue
            count += 1
            for remark in remarks_on(outcome):
                remarks[remark].append(outcome.input)
    for message in found.failures if ranks.leads else ():
        run.report.fail(message)
    merged = defaultdict[str, list[str]](list)
    for remark, paths in (pair for part in ranks.gather(remarks) for pair in part.items()):
        merged[remark] += paths
    return sum(ranks.gather(count)), merged


def _with_advice(outcomes: Iterable[Outcome], count: int, run: RunContext) -> Iterator[Outcome]:
    """Say once, when a run turns out to be long, if more processes would be worth it."""
    started, may_advise = time.monotonic(), run.ranks.size == 1
    for done, outcome in enumerate(outcomes, 1):
        if may_advise and done < count / 2 and time.monotonic() - started > _LONG_SECONDS:
            may_advise, name = False, run.runner.named_device
            is_on_cpu = device_of(run.runner.model) in (None, CPU)
            if (worthwhile := worthwhile_processes("cpu" if is_on_cpu else name)) > 1:
                run.report.note(
                    f"This machine can keep {worthwhile} processes busy. You may stop this run, "
                    "and go on with --processes auto"
                )
        yield outcome


def _before_exports(run: RunContext) -> bool:
    """Returns whether corrections have changed any labels."""
    is_changed = apply_corrections(run, corrections_folder(run.folder.path))
    if run.settings.pack:
        write_packs(run.folder, run.records.values())
    write_record_table(run)
    for note in describe_sequences(run.sequences, run.settings.stack) if run.settings.link else ():
        run.report.note(note)
    return is_changed


def _clean_up(run: RunContext, driver: Driver, tasks: Sequence[Task]) -> list[str]:
    """Delete what no record or export holds any more, and return the flags that are out of date."""
    ledger = driver.ledger
    remade = {task.name for task in tasks} if ledger.products else set()
    stale = ledger.review([each.name for each in driver.exports], remade)
    ledger.products.fold()
    run.records.fold()
    own = (name for x in run.records.values() for name in (*x.files, *packs_of(x)))
    learned = [run.runner.learned.file_name] if run.runner.learned else []
    run.folder.sweep(chain([RECORDS_FILE], learned, own, ledger.files()))
    if run.settings.pack:  # whose loose files have gone into the packs
        below = os.walk(run.folder.path / "labels")
        run.folder.remove_empty_folders(os.path.relpath(x, run.folder.path) for x, _, _ in below)
    return stale


def _conclude(
    run: RunContext, found: Found, remarks: dict[str, list[str]], stale: list[str]
) -> None:
    if run.settings.has_background:
        counts = [sum(record.k) for record in run.records.values() if not record.error]
        log.info(f"{sum(counts):,} objects in {counted(len(counts), 'image')}")
    run.report.mention(found.skipped, "skipped, as not being images")
    for remark, paths in remarks.items():
        run.report.mention(paths, remark)
    for flag in stale:
        log.info("The results of %s are now out of date; run again with that flag", flag)
