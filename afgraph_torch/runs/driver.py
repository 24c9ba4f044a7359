"""The one driver of all exports: it decides what to write, shares that out, and reports."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..engine.devices import DeviceError
from ..images.checked import CheckedImage
from ..io import raster
from ..io.members import Member
from ..io.quiet import quietly
from .context import Item, ItemSequence, RunContext, items_of
from .exports.protocol import Export, FromHierarchy, scopes_of, works_in_batches
from .folder import stop_if_disk_is_full
from .ledger import Ledger, Product, Unit, hashed
from .records import Record
from .shards import in_archive_order, share_of
from .streaming import failure_message

_ITEMS_AT_ONCE = 4096  # that an export prepares in batches


class _Job(NamedTuple):
    """A product that is not current, with the names of its files."""

    export: Export
    unit: Unit
    product: Product
    files: Sequence[str]


class _Image(NamedTuple):
    name: str
    member: Member | None


class Driver:
    """Brings the files of some exports up to date. Every rank calls its methods in step."""

    def __init__(self, run: RunContext, exports: Sequence[Export]) -> None:
        self._run, self.exports, self.ledger = run, exports, Ledger(run)
        self._settings = {each.name: hashed(each.settings()) for each in exports}
        self._first = {x.name: f"{scopes_of(x)[0]}:{x.name}" for x in exports}
        self._waves = _in_waves(exports)
        self._early = [x for x in exports if x._is_early and not self._needs(x, "item")]
        run.has = self._has

    def _has(self, name: str, item: Item) -> bool:
        return name in self._first and self.ledger.content(self._first[name], item) is not None

    def _needs(self, export: Export, scope: str) -> list[str]:
        scopes = scopes_of(export)
        own = [f"{earlier}:{export.name}" for earlier in scopes[: scopes.index(scope)]]
        return [*(self._first[x] for x in export.depends_on if x in self._first), *own]

    @property
    def from_hierarchy(self) -> list[FromHierarchy]:
        """The exports that collect something while an image is segmented."""
        return [each for each in self._early if isinstance(each, FromHierarchy)]

    @property
    def needing_whole_labels(self) -> list[str]:
        return list(dict.fromkeys(x.flag or x.name for x in self.exports if x.needs_whole_labels))

    def write_early(
        self,
        record: Record,
        image: CheckedImage,
        cuts: Sequence[np.ndarray],
        collected: Mapping[str, object],
    ) -> None:
        """Write what is made from a new image while it is in memory. A failure is tried again."""
        for item, labels in (
            zip(items_of(self._run, record, image), cuts, strict=True) if self._early else ()
        ):
            vars(item)["own_labels"] = labels.astype(np.int64)
            for export in self._early:
                item.prepared = collected.get(export.name)
                if (item.prepared is not None or not works_in_batches(export)) and (
                    job := self._job(export, item)
                ):
                    self._write(job)

    def run(self) -> None:
        """Write every export's files, each after those that it depends on."""
        run, ranks = self._run, self._run.ranks
        images: list[_Image] = []
        if any("item" in scopes_of(each) for each in self.exports):
            every = (_Image(x.name, x.member) for x in run.records.values() if not x.error)
            images = share_of(in_archive_order(every), ranks.rank, ranks.size)
        sequences = [ItemSequence(run, each, cut) for each in run.sequences for cut in run.cuts]
        for wave in self._waves:
            by_scope = {
                x: [y for y in wave if x in scopes_of(y)] for x in ("item", "sequence", "run")
            }
            if plain := [each for each in by_scope["item"] if not works_in_batches(each)]:
                self._finish(run.map(partial(self._update_image, plain), images), len(images))
            for export in filter(works_in_batches, by_scope["item"]):
                self._finish(self._update_in_batches(export, images), len(images))
            if by_scope["sequence"]:
                update = partial(self._update, by_scope["sequence"])
                self._finish(run.map(update, ranks.share(sequences)))
            for export in by_scope["run"]:
                self._finish([self._update([export], run)] if ranks.leads else [])

    def _finish(self, outcomes: Iterable[list[tuple[_Job, str]]], total: int = 0) -> None:
        """Report a step's failures, and wait until every rank knows what the others have done."""
        run, failed = self._run, []
        for failures in run.runner.progress(outcomes, total, "exporting", unit="image"):
            for job, message in failures:
                failed.append(job.product.name)
                run.report.lack(job.export.title or job.export.name, message)
        self.ledger.failed.update(name for part in run.ranks.gather(failed) for name in part)
        self.ledger.refresh()
        run.ranks.gather(None)

    def _update_image(self, exports: Sequence[Export], image: _Image) -> list[tuple[_Job, str]]:
        items = items_of(self._run, self._run.records[image.name])
        return [failure for item in items for failure in self._update(exports, item)]

    def _update(
        self, exports: Sequence[Export], target: Item | ItemSequence | RunContext
    ) -> list[tuple[_Job, str]]:
        jobs = filter(None, (self._job(export, target) for export in exports))
        return [failure for job in jobs for failure in self._write(job)]

    def _update_in_batches(
        self, export: Export, images: Sequence[_Image]
    ) -> Iterator[list[tuple[_Job, str]]]:
        run = self._run
        items = (x for image in images for x in items_of(run, run.records[image.name]))
        jobs = filter(None, (self._job(export, item) for item in items))

        def write(pair: tuple[_Job, Item, object]) -> list[tuple[_Job, str]]:
            job, item, prepared = pair
            return self._write(job._replace(unit=Unit.of(item.afresh(prepared))))

        while part := list(islice(jobs, _ITEMS_AT_ONCE)):
            pending = [job.unit.target for job in part if isinstance(job.unit.target, Item)]
            yield from run.map(write, zip(part, pending, export.prepare(pending, run), strict=True))

    def _job(self, export: Export, target: Item | ItemSequence | RunContext) -> _Job | None:
        """Return what is to be written of one product, or None if it is current."""
        unit, ledger, folder = Unit.of(target), self.ledger, self._run.folder
        name, needs = f"{unit.scope}:{export.name}:{unit.name}", self._needs(export, unit.scope)
        is_linked = unit.scope != "run" and self._first.get("link") in needs
        if is_linked and not next(iter(unit.items())).has("link"):  # which has been reported
            ledger.failed.add(name)
            return None
        files, stored = (
            list(getattr(export, f"{unit.scope}_files")(target)),
            ledger.products.get(name),
        )
        if not (files or (stored and all(map(folder.is_protected, stored.files)))):
            ledger.products.remove([name])
            return None
        made_from = *ledger.sources(unit, needs), self._settings[export.name], export.version
        wanted = Product(name, export.flag or export.name, *made_from)
        if stored is None:
            return _Job(export, unit, wanted, files)
        if not files:  # the run reads them, in place of making them again
            ledger.add(wanted, stored.files)
            return None
        is_current = stored.recipe == wanted.recipe and set(stored.files) <= set(files)
        return (
            None
            if is_current and folder.is_intact(stored.files)
            else _Job(export, unit, wanted, files)
        )

    def _write(self, job: _Job) -> list[tuple[_Job, str]]:
        """Write one product. If that fails, its earlier files stay, and the message is returned."""
        export, (scope, _, target), product, files = job
        writer: Callable[[list[Path]], None] = partial(getattr(export, f"write_{scope}"), target)
        try:
            if isinstance(target, Item):
                _check_item(export, target)
            stored = self.ledger.products.get(product.name)

            def write(paths: list[Path]) -> None:
                with quietly():
                    writer(paths)
                if stored is not None:  # or a kill could leave new files under the old entry
                    self.ledger.products.add(stored._replace(labels=""))

            self.ledger.add(product, self._run.folder.write(files, write))
        except Exception as error:  # one file's failure is its own, whatever library raised it
            stop_if_disk_is_full(error)
            if isinstance(error, DeviceError):
                raise
            if self._keeps_earlier_format(product):
                self._run.report.note(
                    f"Some results of {product.flag} stay as an earlier version made them, "
                    "since their images cannot be read now"
                )
                return []
            return [(job, failure_message(_source_of(target), error))]
        return []

    def _keeps_earlier_format(self, wanted: Product) -> bool:
        """Whether the stored files differ from the wanted ones only in their format's version."""
        stored = self.ledger.products.get(wanted.name)
        if stored is None or stored.version == wanted.version or stored.labels != wanted.labels:
            return False
        return stored.settings in (None, wanted.settings) and self._run.folder.is_intact(
            stored.files
        )


def _check_item(export: Export, item: Item) -> None:
    if isinstance(item.prepared, Exception):
        raise item.prepared
    if export.needs_whole_labels and math.prod(item.record.size) > raster.MAX_PIXELS:
        raise ValueError(
            f"{export.flag or export.name} cannot be done by windows, and it is over "
            f"{raster.MAX_PIXELS:,} pixels; use --polygons, or --level"
        )


def _source_of(target: Item | ItemSequence | RunContext) -> str:
    if isinstance(target, RunContext):
        return str(target.folder.path)
    if isinstance(target, Item):
        return target.record.input
    record = next(iter(target)).record
    return record.input if record.frame else str(Path(record.input).parent)


def _in_waves(exports: Sequence[Export]) -> list[list[Export]]:
    """Group the exports so that each comes after all that it depends on."""
    names = [each.name for each in exports]
    if twice := [name for name in names if names.count(name) > 1 or ":" in name]:
        raise ValueError(f"each export needs a name of its own, without a colon; got {twice[0]!r}")
    waves, rest = [], list(exports)
    while rest:
        waiting = {each.name for each in rest}
        waves.append([x for x in rest if waiting.isdisjoint({*x.depends_on} - {x.name})])
        if not waves[-1]:
            raise ValueError(f"the exports {', '.join(sorted(waiting))} depend on each other")
        rest = [each for each in rest if all(each is not done for done in waves[-1])]
    return waves
