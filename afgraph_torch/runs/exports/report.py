"""The contact sheet with figures: `summary.csv`, and a page with the most doubtful images first."""

import json
import os
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from ...io.writing import atomic, write_csv
from ..context import Item, RunContext
from ..options import RunOptions
from ..summaries import BINS_AN_OCTAVE, ImageSummary, review_order, summary_file
from .contact_sheet import ContactSheet
from .protocol import Export

_PAGE = Path(__file__).with_name("report_page")
_FIGURES = ("count", "median_size", "coverage", "doubt", "unusual", "corrected")


class _Entry(NamedTuple):
    """One label map of the report. `place` holds the first columns of its row in the table."""

    name: str
    place: dict[str, Any]
    thumbnail: str
    summary: ImageSummary
    is_corrected: bool

    def figures(self, remark: str) -> list[object]:
        """List its values of `_FIGURES`."""
        return [*self.summary[:4], remark, self.is_corrected]


class ReviewReport(ContactSheet):
    """The page holds its data and its script, so it works from disk."""

    name, flag, title = ContactSheet.name, "--report", "report"
    thumbnail_side = 800

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        return [cls()] if options.report else []

    def settings(self) -> object:
        return self.flag

    def item_files(self, item: Item) -> Sequence[str]:
        return [*super().item_files(item), summary_file(item)]

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        super().write_item(item, paths)
        ImageSummary.of(item).save(paths[1])

    def run_files(self, run: RunContext) -> Sequence[str]:
        return ["index.html", "summary.csv"]

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        entries, sizes = list[_Entry](), list[int]()
        for item in (x for x in run.items() if x.has(self.name)):
            summary = ImageSummary.load(run.folder.path / summary_file(item))
            sizes = list(map(sum, zip_longest(sizes, summary.sizes, fillvalue=0)))
            place = {"image": item.file_name} | _part_of(item)
            thumbnail = quote(os.fsencode(self.item_files(item)[0]))
            entries.append(
                _Entry(item.name, place, thumbnail, summary._replace(sizes=()), item.is_corrected)
            )
        ordered = [(entries[n], remark) for n, remark in review_order([x.summary for x in entries])]
        header = [*(entries[-1].place if entries else ["image"]), *_FIGURES]
        rows = ([*each.place.values(), *each.figures(remark)] for each, remark in ordered)
        write_csv(paths[1], [header, *rows])
        data = {
            "columns": ["name", "thumbnail", *_FIGURES],
            "rows": [[x.name, x.thumbnail, *x.figures(remark)] for x, remark in ordered],
            "noun": _noun(run),
            "sizes": sizes,
            "binsAnOctave": BINS_AN_OCTAVE,
            "failures": _failures(run),
        }
        with atomic(paths[0]) as file:
            file.write(_page(data).encode())


def _part_of(item: Item) -> dict[str, Any]:
    """Say which of its file's label maps an item is, by the columns that the run needs."""
    settings, links, found = item.run.settings, item.links, dict[str, Any]()
    if len(settings.counts) > 1:
        found["k"] = item.cut.strip("k/")
    if settings.stack:
        found["position"] = item.record.position
    if links is not None:
        found |= {"frame": links.frame, "slice": links.slice}
    return found


def _noun(run: RunContext) -> str:
    if run.settings.scribbles:
        return "classes"
    return "objects" if run.settings.has_background else "segments"


def _failures(run: RunContext) -> list[str]:
    recorded = (record.error for record in run.records.values() if record.error)
    return list(dict.fromkeys([*recorded, *run.report.failures, *run.report.lacking]))


def _page(data: dict[str, Any]) -> str:
    """Assemble the page.

    With every `<` escaped, no file name can end the element that holds the data.
    """
    page, style, script = (
        (_PAGE / f"report.{suffix}").read_text("utf-8") for suffix in ("html", "css", "js")
    )
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return (
        f"{page}<style>\n{style}</style>\n"
        f'<script id="data" type="application/json">{text}</script>\n'
        f'<script type="module">\n{script}</script>\n'
    )
