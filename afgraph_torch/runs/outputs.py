"""What a run writes for each picture, and where."""

from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image

from ..engine.transfers import download
from ..images import overlays
from ..images.picture import Picture
from ..io.labels import write_labels
from ..io.writing import write_picture
from ..partition.cleaning import clean
from ..partition.solution import Solution

_THUMBNAIL = (320, 320)


class Result(NamedTuple):
    """One picture's `(H, W)` map of cells, their labels at each k, and perhaps its UCM."""

    cells: np.ndarray
    labels: np.ndarray
    strength: np.ndarray | None


@dataclass(frozen=True)
class Outputs:
    """The flags of `afgraph segment` that decide what is in the output folder."""

    counts: tuple[int, ...]
    format: str
    overlays: tuple[str, ...]
    contact_sheet: bool
    connected: bool
    min_size: int | None
    level: int = 0
    pack: bool = False

    def cut(self, solution: Solution) -> list[Result]:
        """Bring a solved batch to the host. Its pixels are painted later, by `write`."""
        cuts = [solution.cell_labels(solution.counts(k)).int() for k in self.counts or [None]]
        pictures = solution.cells.pictures
        strengths = solution.boundaries() if self.needs_hierarchy else []
        table, *maps = download(torch.stack(cuts, 1), *(x.pixels for x in pictures), *strengths)
        return [
            Result(pixels, labels, strength)
            for pixels, labels, strength in zip_longest(
                maps[: len(pictures)], table, maps[len(pictures) :]
            )
        ]

    @property
    def needs_hierarchy(self) -> bool:
        return "ucm" in self.overlays

    @property
    def needing_pixels(self) -> list[str]:
        """The flags in use that need a whole picture in memory."""
        flags = {
            "--overlay": self.overlays,
            "--contact-sheet": self.contact_sheet,
            "--connected": self.connected,
            "--min-size": self.min_size,
        }
        return [flag for flag, value in flags.items() if value]

    @property
    def folders(self) -> list[str]:
        """Of each cut, under each kind of result."""
        return [f"k{k}/" for k in self.counts] if len(self.counts) > 1 else [""]

    def files(self, name: str) -> dict[tuple[str, int], str]:
        """Paths under the output folder, by kind and by place among the cuts."""
        files = {}
        for place, folder in enumerate(self.folders):
            files["labels", place] = f"labels/{folder}{name}.{self.format}"
            for kind in set(self.overlays) - {"ucm"}:
                files[kind, place] = f"{kind}/{folder}{name}.png"
            if self.contact_sheet:
                files["thumbnails", place] = f"thumbnails/{folder}{name}.jpg"
        if "ucm" in self.overlays:
            files["ucm", 0] = f"ucm/{name}.png"
        return files

    def write(self, folder: Path, name: str, picture: Picture, result: Result) -> list[int]:
        """Write all of one picture's files, and return how many segments each cut has."""
        cuts = [np.append(labels, np.int32(-1))[result.cells] for labels in result.labels]
        if self.connected or self.min_size:
            cuts = [clean(each, picture.rgb, self.connected, self.min_size or 0) for each in cuts]
        pixels = overlays.to_pixels(picture) if self.overlays or self.contact_sheet else np.empty(0)
        for (kind, place), path in self.files(name).items():
            if kind == "labels":
                write_labels(folder / path, cuts[place], picture.origin)
            elif result.strength is not None and kind == "ucm":
                write_picture(folder / path, overlays.strength_map(result.strength))
            else:
                write_picture(folder / path, _DRAW[kind](pixels, cuts[place]))
        return [int(labels.max()) + 1 for labels in cuts]


def _thumbnail(pixels: np.ndarray, labels: np.ndarray) -> Image.Image:
    small = Image.fromarray(pixels)
    small.thumbnail(_THUMBNAIL)
    reduced = Image.fromarray(labels).resize(small.size, Image.Resampling.NEAREST)
    return overlays.boundaries(np.asarray(small), np.asarray(reduced))


_DRAW = {"boundaries": overlays.boundaries, "mean": overlays.mean_colour, "thumbnails": _thumbnail}
