"""What a run writes for each picture, and where."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from ..images import overlays
from ..images.picture import Picture
from ..images.writing import write_labels, write_picture
from ..partition.cleaning import clean
from ..partition.solution import Solution

_THUMBNAIL = (320, 320)


class Result(NamedTuple):
    """One picture's `(H, W)` labels at each k, and its boundary strengths if wanted."""

    labels: list[np.ndarray]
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

    def cut(self, solution: Solution) -> list[Result]:
        """Bring a solved batch to the host. Pixels are painted there, off the device's path."""
        cuts = [solution.cell_labels(solution.counts(k)).int().cpu() for k in self.counts or [None]]
        return [
            Result(
                [cut[index].numpy()[cells.pixels.numpy()] for cut in cuts],
                solution.trees[index].boundary_map(cells).numpy()
                if "ucm" in self.overlays
                else None,
            )
            for index, cells in enumerate(solution.cells.pictures)
        ]

    def files(self, name: str) -> dict[tuple[str, int], str]:
        """Paths under the output folder, by kind and by place among the cuts."""
        folders = [f"k{k}/" for k in self.counts] if len(self.counts) > 1 else [""]
        files = {}
        for place, folder in enumerate(folders):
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
        cuts = result.labels
        if self.connected or self.min_size:
            cuts = [clean(each, picture.rgb, self.connected, self.min_size or 0) for each in cuts]
        pixels = overlays.to_pixels(picture) if self.overlays or self.contact_sheet else np.empty(0)
        for (kind, place), path in self.files(name).items():
            if kind == "labels":
                write_labels(folder / path, cuts[place])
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
