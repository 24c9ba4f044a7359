"""Taking over a folder: going on with its run, or replacing that, without losing anything else."""

import os
from itertools import chain
from pathlib import Path, PurePath

from ..io.writing import remove_partial_files
from ..regions.learners import LearnedState
from .context import RunContext
from .driver import Driver
from .folder import JOURNAL_FOLDER
from .legacy import adopt_earlier_run
from .record_table import RECORDS_FILE
from .settings import Settings, difference, read_settings, write_settings
from .sources import Found


def refuse_inputs_among_results(run: RunContext, found: Found) -> None:
    """Protect the images and their maps, and refuse any that a run has written or would write."""
    files = (x.member.archive if x.member else x.path for x in found.sources)
    for name in run.folder.protect(chain(filter(None, (found.masks, found.labels)), files)):
        if name.partition("/")[0] in ("labels", JOURNAL_FOLDER) or run.folder.owns(name):
            path = run.folder.path / name
            raise ValueError(f"{path} lies where results go; choose another output folder")


def begin_run(
    run: RunContext, driver: Driver, found: Found, settings: Settings | None, overwrite: bool
) -> None:
    """Go on with the folder's run if it has these settings; replace it only on request."""
    folder, stored = run.folder, read_settings(run.folder.path)
    differs = None if stored is None or settings is None else difference(stored, settings)
    if stored is None and (folder.path / "labels").exists():
        differs = "holds labels but no run.json"
    if differs and not overwrite:
        raise ValueError(f"{folder.path} {differs}; use another folder, or --overwrite")
    run.records.read_new_files()
    if overwrite:
        _refuse_to_lose_missing_inputs(run, found)
    remove_partial_files(folder.path)
    if not folder.has_inventory:
        folder.start_inventory(() if stored is None else adopt_earlier_run(run, stored, found))
    folder.check_free(RECORDS_FILE)
    learned = run.runner.learned
    is_there = learned is not None and _holds(folder.path / learned.file_name, learned)
    if learned is not None and not is_there:
        folder.check_free(learned.file_name)
    driver.ledger.refresh(labels_too=True)
    if overwrite:
        listed = set() if differs else {source.path for source in found.sources}
        kept = set() if differs else {export.name for export in driver.exports}
        run.records.remove([x.name for x in run.records.values() if x.input not in listed])
        products = driver.ledger.products
        products.remove([name for name in products if name.split(":")[1] not in kept])
    if differs:
        folder.sweep([learned.file_name] if learned and is_there else [])
    write_settings(folder.path, settings or stored or {})
    if learned is not None and not is_there:
        folder.write([learned.file_name], lambda paths: learned.save(paths[0]))


def _holds(path: Path, learned: LearnedState) -> bool:
    try:
        stored = learned.load(path)
    except (OSError, ValueError):
        return False
    ours, theirs = ((x.identity, getattr(x, "category_ids", {})) for x in (learned, stored))
    return ours == theirs


def _refuse_to_lose_missing_inputs(run: RunContext, found: Found) -> None:
    named = chain(found.archives, (x.path for x in found.sources if not x.member))
    missing = {path for path in named if not os.path.exists(path)}
    for record in run.records.values() if missing else ():
        places = missing.intersection([record.file, *map(str, PurePath(record.file).parents)])
        if places and not record.error:
            raise ValueError(
                f"{places.pop()} is missing, so --overwrite would lose its results; "
                "bring it back, or leave it out of the command"
            )
