"""A run's records for people: a CSV file and a contact sheet. File names stay text in both."""

import html
import math
import os
from collections.abc import Collection, Iterable
from itertools import chain, islice
from pathlib import Path
from urllib.parse import quote

from ....io.writing import atomic, write_csv
from ..journal import Record, remove_pages

_PER_PAGE = 500
_HEAD = """<!doctype html>
<meta charset="utf-8"><title>afgraph segments</title>
<style>
body { font: 14px sans-serif; margin: 1em } nav a { margin-right: .6em }
main { display: flex; flex-wrap: wrap; gap: 12px } figure { margin: 0; max-width: 100% }
figcaption { max-width: 320px; overflow-wrap: anywhere } .failed { color: #b00020 }
</style>
"""


def write_records(path: Path, records: Iterable[Record]) -> None:
    columns: tuple[str, ...] = (
        "name",
        "input",
        "k",
        "height",
        "width",
        "seconds",
        "error",
        "version",
        "range",
    )
    columns += ("note",)
    flat = (x | {"k": " ".join(map(str, x.get("k", ()))), "note": _note(x)} for x in records)
    write_csv(path, chain([columns], ([record.get(name) for name in columns] for record in flat)))


def _note(record: Record) -> str | None:
    if not (count := record.get("unread_frames")):
        return None
    if "frame" in record:
        return f"further images that are no frames of this stack, and were not read: {count}"
    return f"further frames or slices that were not read: {count}; --stack segments them all"


def write_contact_sheet(folder: Path, records: Collection[Record]) -> None:
    """`index.html`, and further pages where there are many images."""
    count, rest = math.ceil(len(records) / _PER_PAGE), iter(records)
    pages = [f"index-{n + 1}.html" if n else "index.html" for n in range(count)]
    links = "".join(f'<a href="{page}">{n}</a> ' for n, page in enumerate(pages, 1))
    remove_pages(folder)
    for page in pages:
        figures = "\n".join(map(_figure, islice(rest, _PER_PAGE)))
        text = f"{_HEAD}<nav>{links if len(pages) > 1 else ''}</nav>\n<main>\n{figures}\n</main>\n"
        with atomic(folder / page) as file:
            file.write(text.encode("utf-8", "backslashreplace"))


def _figure(record: Record) -> str:
    if record["error"]:
        caption = html.escape(record["error"])
        return f'<figure><figcaption class="failed">{caption}</figcaption></figure>'
    thumbnails = (name for name in record["files"] if name.startswith("thumbnails/"))
    images = " ".join(
        f'<img loading="lazy" src="{quote(os.fsencode(n))}" alt="">' for n in thumbnails
    )
    caption = f"{html.escape(record['name'])}: k = {', '.join(map(str, record['k']))}"
    return f"<figure>{images}<figcaption>{caption}</figcaption></figure>"
