"""Which exported files there are, what each was made from, and so whether it is current."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from ..engine.threads import lazy
from ..io.identity import content_digest, fingerprint
from .context import Item, ItemSequence, RunContext, items_of
from .folder import JOURNAL_FOLDER
from .journal import Journal
from .sequences import FrameSequence


class Product(NamedTuple):
    """The files of one export for one unit.

    Attributes:
        name: the unit's scope, the export's name and the unit's name, joined by colons.
        labels: a hash of the unit's label maps, and of the state of their images.
        needs: for the scope and name of each export that it read, a hash of those results.
        settings: a hash of the export's options; None if an earlier release did not record them.
        version: of the export's format; 0 for the files of such a release.
        files: each one's size, by its path under the run's folder.
        content: a hash that changes when its files do.
    """

    name: str
    flag: str
    labels: str
    needs: dict[str, str]
    settings: str | None
    version: int
    files: Mapping[str, int] = {}
    content: str = ""

    @property
    def recipe(self) -> tuple[object, ...]:
        """All that decides what its files hold."""
        return self.labels, self.needs, self.settings, self.version


class Unit(NamedTuple):
    """What one product is made from: an item, a sequence or the whole run."""

    scope: str
    name: str
    target: Item | ItemSequence | RunContext

    @classmethod
    def of(cls, target: Item | ItemSequence | RunContext) -> "Unit":
        if isinstance(target, RunContext):
            return cls("run", "", target)
        return cls("item" if isinstance(target, Item) else "sequence", target.name, target)

    def items(self) -> Iterable[Item]:
        """Go through its label maps, and the images that have failed."""
        target = self.target
        if isinstance(target, RunContext):
            return (item for x in target.records.values() for item in items_of(target, x))
        return [target] if isinstance(target, Item) else target


def hashed(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, default=repr).encode()).hexdigest()[:16]


class Ledger:
    """The products of a run's folder.

    Attributes:
        failed: the names of the products that could not be brought up to date in this run.
    """

    def __init__(self, run: RunContext) -> None:
        self._run, self.failed = run, set[str]()
        self.products = Journal(
            run.folder.path / JOURNAL_FOLDER,
            lambda product: json.dumps(product._asdict()).encode(),
            lambda line: Product(**json.loads(line)),
            run.ranks.rank,
            "exports",
        )
        self._label_stamps: dict[str, str] = {}
        self._shared_content: Callable[[str], str | None] = lru_cache(64)(self._content)

    def refresh(self, labels_too: bool = False) -> None:
        """Take in what other processes have written; and forget what is known of the labels."""
        self.products.read_new_files()
        self._shared_content = lru_cache(64)(self._content)
        if labels_too:
            self._label_stamps.clear()
            for name in ("_sequences", "_sequence_of", "sequences", "file_names"):
                vars(self if name[0] == "_" else self._run).pop(name, None)

    @lazy
    def _sequences(self) -> dict[str, FrameSequence]:
        return {each.name: each for each in self._run.sequences}

    @lazy
    def _sequence_of(self) -> dict[str, str]:
        return {frame: each.name for each in self._run.sequences for frame in each.frames}

    def content(self, need: str, item: Item) -> str | None:
        """Return the hash of the results that an item has of `need`, if they are current."""
        if need.startswith("item:"):
            return self._content(f"{need}:{item.name}")
        is_whole = need.startswith("run:")
        unit = "" if is_whole else f"{item.cut}{self._sequence_of.get(item.record.name)}"
        return self._shared_content(f"{need}:{unit}")

    def _content(self, name: str) -> str | None:
        is_current = name in self.products and name not in self.failed
        return self.products[name].content if is_current else None

    def _label_stamp(self, item: Item) -> str:
        record = item.record
        if record.error:
            return record.error
        if (stamp := self._label_stamps.get(item.name)) is None:
            states = [state and state[:2] for _, state in (*record.sidecars, *record.other_files)]
            inputs = record.input, (record.fingerprint or [])[:2], states
            corrected = [record.correction] if record.correction else []
            stamp = hashed(item.label_file.stamp(), *inputs, *corrected)
            self._label_stamps[item.name] = stamp
        return stamp

    def sources(self, unit: Unit, needs: Collection[str]) -> tuple[str, dict[str, str]]:
        """Hash what a product would be made from now: its `labels`, and each of its `needs`."""
        labels, digests = hashlib.sha256(), {need: hashlib.sha256() for need in needs}
        for item in unit.items():
            labels.update(json.dumps([item.name, self._label_stamp(item)]).encode())
            for need, digest in digests.items():
                digest.update(str(self.content(need, item)).encode())
        return labels.hexdigest()[:16], {x: each.hexdigest()[:16] for x, each in digests.items()}

    def add(self, product: Product, files: Mapping[str, int]) -> None:
        """A run's file counts by its bytes, so that one more image need not change all the rest."""
        made_from: list[object] = [product.labels, product.needs, product.settings]
        if product.name.startswith("run:"):
            paths = [self._run.folder.path / name for name in files]
            made_from = [content_digest(path) or fingerprint(path) for path in paths]
        self.products.add(product._replace(files=files, content=hashed(*made_from)))

    def files(self) -> Iterator[str]:
        return (name for product in self.products.values() for name in product.files)

    def review(self, verified: Collection[str], remade: Collection[str]) -> list[str]:
        """Forget the products whose labels are gone, and find the exports that are out of date.

        Args:
            verified: the exports that this run has brought up to date, unless they `failed`.
            remade: the records that have new labels. Their items' stale products go too.

        Returns:
            The flags of those exports.
        """
        run, stale, covered = self._run, set(), Counter[tuple[str, str, str]]()
        for name in self.products:
            scope, export, unit_name = name.split(":", 2)
            if (target := self._target(scope, unit_name)) is None:
                self.products.remove([name])
            elif export not in verified or name in self.failed:
                product = self.products[name]
                if name in self.failed or not self._agrees(product, Unit.of(target)):
                    stale.add(product.flag)
                    if isinstance(target, Item) and target.record.name in remade:
                        self.products.remove([name])
                elif not isinstance(target, RunContext) and target.cut == run.cuts[0]:
                    covered[scope, export, product.flag] += 1
        if covered:  # an export is out of date too if a new image lacks it
            n_items = sum(not record.error for record in run.records.values())
            totals = {"item": n_items, "sequence": len(run.sequences)}
            stale.update(flag for (scope, _, flag), n in covered.items() if n < totals[scope])
        return sorted(stale)

    def _agrees(self, product: Product, unit: Unit) -> bool:
        return (product.labels, product.needs) == self.sources(unit, product.needs)

    def _target(self, scope: str, name: str) -> Item | ItemSequence | RunContext | None:
        """Find a product's unit by its name. None if that has no labels any more."""
        run = self._run
        if scope == "run":
            return run
        cut = next((cut for cut in run.cuts if name.startswith(cut)), "")
        if scope == "sequence":
            sequence = self._sequences.get(name.removeprefix(cut))
            return None if sequence is None else ItemSequence(run, sequence, cut)
        record = run.records.get(name.removeprefix(cut))
        return None if record is None or record.error else Item(run, record, cut)
