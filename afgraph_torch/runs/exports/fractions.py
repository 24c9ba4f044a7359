"""What a run with a classifier always writes: `fractions.csv`, and its class maps in colour."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ...io.label_format import MAX_CLASSES, PALETTE
from ...io.labels import write_classes
from ...io.writing import write_csv
from ..context import Item, RunContext
from ..ledger import hashed
from ..options import RunOptions
from .measurements import Measured
from .protocol import Export
from .table import corrected_column, measured_items, survey


class Fractions(Export):
    """A row for each image and class, also where the image has none of it."""

    name, flag, title = "fractions", "--scribbles", "fractions"
    depends_on, needs_whole_labels = ("link", "measurements"), False

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        return [cls()] if run.runner.classifier else []

    def run_files(self, run: RunContext) -> Sequence[str]:
        return ["fractions.csv"]

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        write_csv(paths[0], self._rows(run))

    def _rows(self, run: RunContext) -> Iterator[Sequence[Any]]:
        classifier = run.runner.classifier
        assert classifier is not None
        _, unit, has_positions = survey(run, "")
        columns = ["image", *(["position"] if has_positions else [])]
        columns += ["frame", "slice"] if run.settings.in_sequences else []
        columns += ["class", "value", "pixels", "share", "physical_area", "unit"]
        columns += corrected_column(run)
        yield columns
        for item in measured_items(run, ""):
            measured, attributes = Measured.of(item).in_unit(unit or ""), item.attributes
            present = {row["label"]: row for row in measured.rows(None)}
            total = sum(row["area"] for row in present.values())
            absent = {"area": 0} | ({"physical_area": 0} if measured.physical else {})
            about = {"image": item.file_name, "position": item.record.position, "corrected": False}
            for value in classifier.values:
                row = present.get(value, absent) | about | attributes.of(value)
                row |= {"value": value, "pixels": row["area"], "unit": measured.unit}
                row["share"] = round(row["area"] / total, 6) if total else None
                yield [row.get(column) for column in columns]


class ColouredClasses(Export):
    """`classes/NAME.png`: the values of `labels/NAME.png`, with a colour for each."""

    name, flag, title = "coloured classes", "--scribbles", "class map"
    depends_on, _is_early = (), True

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        classifier, settings = run.runner.classifier, run.settings
        is_plain = settings.format == "png" and not settings.pack
        return [cls()] if classifier and is_plain and classifier.values[-1] < MAX_CLASSES else []

    def item_files(self, item: Item) -> Sequence[str]:
        return [f"classes/{item.name}.png"]

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        classifier = item.run.runner.classifier
        assert classifier is not None
        palette = PALETTE.copy()
        palette[list(classifier.values)] = PALETTE[: len(classifier.values)]  # as the polygons'
        write_classes(paths[0], item.own_labels, hashed(item.label_file.stamp()), palette)
