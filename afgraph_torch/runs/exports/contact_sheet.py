"""`index.html`: a thumbnail of every image with its outlines. File names stay text in it."""

import html
import math
import os
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from urllib.parse import quote

import numpy as np
from PIL import Image

from ...images import overlays
from ...io.writing import atomic, write_image
from ..context import Item, RunContext, items_of
from ..options import RunOptions
from ..records import Record
from .protocol import Export

_PER_PAGE = 500
_HEAD = """<!doctype html>
<meta charset="utf-8"><title>afgraph segments</title>
<style>
body { font: 14px sans-serif; margin: 1em } nav a { margin-right: .6em }
main { display: flex; flex-wrap: wrap; gap: 12px } figure { margin: 0; max-width: 100% }
figcaption { max-width: 320px; overflow-wrap: anywhere } .failed { color: #b00020 }
</style>
"""


class ContactSheet(Export):
    name, flag, title = "thumbnails", "--contact-sheet", "overlays"
    depends_on, _is_early = (), True
    thumbnail_side = 320

    @classmethod
    def _requested(cls, options: RunOptions, run: RunContext) -> Sequence[Export]:
        return [cls()] if options.contact_sheet and not options.report else []

    def item_files(self, item: Item) -> Sequence[str]:
        return [f"thumbnails/{item.name}.jpg"]

    def write_item(self, item: Item, paths: Sequence[Path]) -> None:
        small, labels = Image.fromarray(item.image), item.own_labels.astype(np.int32)
        small.thumbnail((self.thumbnail_side, self.thumbnail_side))
        reduced = Image.fromarray(labels).resize(small.size, Image.Resampling.NEAREST)
        write_image(
            paths[0], overlays.boundaries(np.asarray(small), np.asarray(reduced), cased=True)
        )

    def run_files(self, run: RunContext) -> Sequence[str]:
        count = math.ceil(len(run.records) / _PER_PAGE)
        return [f"index-{n + 1}.html" if n else "index.html" for n in range(count)]

    def write_run(self, run: RunContext, paths: Sequence[Path]) -> None:
        pages, rest = self.run_files(run), iter(run.records.values())
        links = "".join(f'<a href="{page}">{n}</a> ' for n, page in enumerate(pages, 1))
        for path in paths:
            figures = "\n".join(self._figure(run, record) for record in islice(rest, _PER_PAGE))
            text = (
                f"{_HEAD}<nav>{links if len(pages) > 1 else ''}</nav>\n<main>\n{figures}\n</main>\n"
            )
            with atomic(path) as file:
                file.write(text.encode("utf-8", "backslashreplace"))

    def _figure(self, run: RunContext, record: Record) -> str:
        if record.error:
            caption = html.escape(record.error)
            return f'<figure><figcaption class="failed">{caption}</figcaption></figure>'
        names = (self.item_files(x)[0] for x in items_of(run, record) if x.has(self.name))
        images = " ".join(
            f'<img loading="lazy" src="{quote(os.fsencode(x))}" alt="">' for x in names
        )
        caption = f"{html.escape(record.name)}: k = {', '.join(map(str, record.k))}"
        caption += ", corrected" if record.correction else ""
        return f"<figure>{images}<figcaption>{caption}</figcaption></figure>"
