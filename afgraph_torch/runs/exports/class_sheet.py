"""One image with a row of samples for each class."""

import heapq
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from ...images.overlays import to_pixels
from ...io.label_format import PALETTE
from ...io.writing import write_image
from ...presets import Options
from ..label_files import LabelFile
from ..shards import in_archive_order
from ..tasks import Task

_SAMPLES, _SIDE, _GAP = 8, 112, 4


class Sheet:
    """Keeps each class's best samples: segments that are both large and typical."""

    def __init__(self, n_classes: int) -> None:
        self._best: list[list[tuple[float, LabelFile, int, Task]]] = [[] for _ in range(n_classes)]

    def offer(
        self,
        task: Task,
        labels: LabelFile,
        kinds: np.ndarray,
        shares: np.ndarray,
        distances: np.ndarray,
    ) -> None:
        """An image's segments. It gives each class one sample at most."""
        threshold_scores = shares**0.25 / (distances.clip(0) + 0.1)
        for kind in np.unique(kinds[shares > 0]):
            label = int(np.where(kinds == kind, threshold_scores, -1).argmax())
            push = heapq.heappush if len(self._best[kind]) < _SAMPLES else heapq.heappushpop
            push(self._best[kind], (float(threshold_scores[label]), labels, label, task))

    def write(self, path: Path, options: Options) -> None:
        step, columns = _SIDE + _GAP, 1 + max(map(len, self._best))
        sheet = Image.new("RGB", (step * columns, step * len(self._best)), "white")
        draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(40)
        tiles = defaultdict(list)
        for kind, samples in enumerate(self._best):
            top, middle = step * kind, _SIDE // 2
            draw.rectangle((0, top, _SIDE - 1, top + _SIDE - 1), tuple(PALETTE[kind].tolist()))
            draw.text(
                (middle, top + middle),
                str(kind),
                "white",
                font,
                "mm",
                stroke_width=2,
                stroke_fill="black",
            )
            for column, (_, labels, label, task) in enumerate(sorted(samples, reverse=True), 1):
                tiles[task].append((labels, label, (step * column, top)))
        for task in in_archive_order(tiles):
            with suppress(OSError, ValueError):  # the image has gone since
                pixels = to_pixels(task.read(options))
                for labels, label, corner in tiles[task]:
                    sheet.paste(_tile(pixels, labels.read() == label), corner)
        write_image(path, sheet)


def _tile(pixels: np.ndarray, inside: np.ndarray) -> Image.Image:
    """The segment's box, with what lies outside the segment faded."""
    y, x = np.flatnonzero(inside.any(1)), np.flatnonzero(inside.any(0))
    box = np.s_[y[0] : y[-1] + 1, x[0] : x[-1] + 1]
    faded = np.where(inside[box][..., None], pixels[box], 204 + pixels[box] // 5)
    fitted = ImageOps.contain(Image.fromarray(faded), (_SIDE, _SIDE))
    tile = Image.new("RGB", (_SIDE, _SIDE), "white")
    tile.paste(fitted, ((_SIDE - fitted.width) // 2, (_SIDE - fitted.height) // 2))
    return tile
