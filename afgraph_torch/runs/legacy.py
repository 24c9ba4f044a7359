"""Listing the files of a run from before format version 3, whose journal named only some.

The others are known by their names and by a mark that only a run writes.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..io.identity import fingerprint
from ..regions.measure.scales import GivenSize
from .calls import flags_of
from .context import Item, ItemSequence, RunContext, items_of
from .exports.classes import CLASSES_FILE, Centres, ClassMaps, Descriptions, Statistics
from .exports.coco import Coco, ProposalList
from .exports.contact_sheet import ContactSheet
from .exports.links import Links
from .exports.measurements import Measurements
from .exports.overlays import ContourMap, Overlay
from .exports.polygons import Polygons
from .exports.protocol import Export
from .exports.table import Table
from .exports.tracks import Tracks
from .finding import FINDER_FILE
from .label_files import packs_of
from .ledger import Ledger, Product, Unit, hashed
from .naming import result_names
from .options import RunOptions
from .records import Record, cut_name
from .settings import LabelSettings, Settings
from .side_files import objects_file
from .sources import Found

_SLACK_NS = 2e9  # by which a copy may have changed the order of the files' times


def adopt_earlier_run(current: RunContext, stored: Settings, found: Found) -> list[str]:
    """Enter the exports of such a run in the ledger, and return all the files that it wrote."""
    run = replace(current, settings=LabelSettings.of(stored))
    adoption, folder = _Adoption(run), run.folder.path
    was_killed = [x.name[-9:] for x in folder.glob("journal/*.jsonl")] != ["all.jsonl"]
    with closing(adoption.ledger.products):
        for sequence in (ItemSequence(run, x, cut) for x in run.sequences for cut in run.cuts):
            links = Links(run.settings.link)
            adoption.add(links, sequence, links.sequence_files(sequence), settings=True)
        for record in run.records.values():
            if not record.error:
                adoption.add_record(record)
        adoption.add_summaries(bool(stored.get("contact_sheet")))
        files = list(adoption.ledger.files())
    files += (name for x in run.records.values() for name in (*x.files, *packs_of(x)))
    files += (x.relative_to(folder).as_posix() for x in folder.glob("journal/*/**/*.*"))
    files += ["records.csv", *([FINDER_FILE] if run.settings.examples else [])]
    # What it may have written just before a kill, and had no time to record.
    kinds = [*stored.get("overlays", ()), *(["thumbnails"] if stored.get("contact_sheet") else [])]
    for name in result_names(found.sources, {x.input: x.input_name for x in run.records.values()}):
        own = [
            f"{x}/{cut}{name}.{'jpg' if x == 'thumbnails' else 'png'}"
            for x in kinds
            for cut in ("", *run.cuts)
        ]
        own += run.settings.label_files(name)
        files += (x for x in own if was_killed or _is_marked(folder / x))
    return [name for name in dict.fromkeys(files) if (folder / name).is_file()]


def earlier_table_flags(folder: Path) -> dict[str, object]:
    """Recover the flags of such a run's table, so that a new export keeps its scale."""
    if (path := next(folder.glob("journal/measurements/**/*.npz"), None)) is None:
        return {}
    given = None
    with suppress(OSError, ValueError, KeyError), np.load(path) as kept:
        given = _given_size(kept)
    return flags_of(RunOptions(table=True, pixel_size=given))


def _given_size(measurements: Mapping[str, np.ndarray]) -> GivenSize | None:
    """Read the `--pixel-size` that an earlier release's measurements were made with."""
    given = json.loads(str(measurements["stamp"]))[2]
    return GivenSize(*given) if given else None


class _Adoption:
    def __init__(self, run: RunContext) -> None:
        self._run, self._folder, self.ledger = run, run.folder.path, Ledger(run)
        self._newest = 0  # of the label files' times
        self.ledger.refresh()

    def add(
        self,
        export: Export | type[Export],
        target: Item | ItemSequence | RunContext,
        names: Sequence[str],
        settings: bool = False,
        is_current: bool = False,
    ) -> None:
        """Enter those of the files that are there. One that is older than its labels is stale.

        Args:
            settings: whether `export` has the options that the files were made with.
            is_current: whether they are also in today's format.
        """
        states = {name: state for name in names if (state := fingerprint(self._folder / name))}
        if not states:
            return
        unit, is_linked = (
            Unit.of(target),
            self._run.settings.in_sequences and "link" in export.depends_on,
        )
        labels, needs = self.ledger.sources(unit, ["sequence:link"] if is_linked else [])
        newest = self._newest if unit.scope == "run" else max(map(_time_of, unit.items()))
        if not is_current and min(state[1] for state in states.values()) + _SLACK_NS < newest:
            labels = ""
        options = hashed(export.settings()) if settings and isinstance(export, Export) else None
        name, version = (
            f"{unit.scope}:{export.name}:{unit.name}",
            export.version if is_current else 0,
        )
        product = Product(name, export.flag, labels, needs, options, version)
        self.ledger.add(product, {name: state[0] for name, state in states.items()})

    def add_record(self, record: Record) -> None:
        """Enter the exports of one image.

        Its overlays and proposals were among its own files, and were always current.
        """
        count = json.loads(self._run.records.line(record.name)).get("proposals", 0)
        recorded = (
            Overlay("boundaries"),
            Overlay("mean"),
            ContourMap(),
            ContactSheet(),
            ProposalList(count),
        )
        for item in items_of(self._run, record):
            self._newest = max(self._newest, _time_of(item))
            for export in recorded:
                names = [name for name in export.item_files(item) if name in record.files]
                self.add(export, item, names, settings=True, is_current=True)
            self.add(Statistics, item, Statistics().item_files(item))
            self.add(Descriptions, item, Descriptions("", None).item_files(item))
            self.add(
                ClassMaps, item, self._marked(f"classes/{item.name}.{x}" for x in ("png", "tif"))
            )
            self.add(Polygons, item, self._marked([f"polygons/{item.name}.geojson"]))
            names = list(Measurements(None).item_files(item))
            with suppress(OSError, ValueError, KeyError), np.load(self._folder / names[0]) as kept:
                self.add(Measurements(_given_size(kept)), item, names, settings=True)
        own = {
            x: n for x, n in record.files.items() if cut_name(x) or x == objects_file(record.name)
        }
        if len(own) < len(record.files):
            self._run.records.add(replace(record, files=own))

    def add_summaries(self, has_contact_sheet: bool) -> None:
        run, journal = self._run, self._folder / "journal"
        if has_contact_sheet:
            self.add(ContactSheet, run, ContactSheet().run_files(run))
        if (journal / "segments").exists():
            self.add(Centres, run, [CLASSES_FILE])
            self.add(ClassMaps, run, ["classes.jpg"])
        if (journal / "measurements").exists():
            self.add(Table, run, Table(None).run_files(run))
            self.add(Tracks, run, Tracks(None).run_files(run) if run.settings.link else [])
        self.add(Coco, run, self._marked(Coco({}, False).run_files(run)))
        self.add(ProposalList, run, self._marked(["proposals.json"]))

    def _marked(self, names: Iterator[str] | Sequence[str]) -> list[str]:
        return [name for name in names if _is_marked(self._folder / name)]


def _time_of(item: Item) -> int:
    """Find when a label map was made. A pack is rewritten without any change to its labels."""
    return 0 if item.record.error else (fingerprint(item.label_file.path) or [0, 0])[1]


def _is_marked(path: Path) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return b"afgraph" in file.read(4096)
    return False
