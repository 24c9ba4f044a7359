"""What a run writes for each image, and where."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image

from ...engine.transfers import download
from ...images import overlays
from ...images.checked import CheckedImage
from ...io.labels import write_labels
from ...io.writing import write_image
from ...partition.cleaning import clean
from ...partition.solution import Solution

_THUMBNAIL = (320, 320)


class Result(NamedTuple):
    """One image's `(H, W)` map of cells, their labels at each k, and perhaps its UCM."""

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
        images = solution.cells.images
        strengths = solution.graph.boundaries() if self.needs_hierarchy else []
        table, *maps = download(torch.stack(cuts, 1), *(x.pixels for x in images), *strengths)
        return [
            Result(pixels, labels, strength)
            for pixels, labels, strength in zip_longest(
                maps[: len(images)], table, maps[len(images) :]
            )
        ]

    @property
    def needs_hierarchy(self) -> bool:
        return "ucm" in self.overlays

    @property
    def needing_pixels(self) -> list[str]:
        """The flags in use whose labels need a whole image in memory."""
        flags = {"--connected": self.connected, "--min-size": self.min_size}
        return [flag for flag, value in flags.items() if value]

    @property
    def overlay_flags(self) -> list[str]:
        return ["--overlay"] * bool(self.overlays) + ["--contact-sheet"] * self.contact_sheet

    @property
    def kinds(self) -> set[str]:
        """The folders that each image gets a file in."""
        return {"labels", *self.overlays, *["thumbnails"] * self.contact_sheet}

    @property
    def folders(self) -> list[str]:
        """Of each cut, under each kind of result."""
        return [f"k{k}/" for k in self.counts] if len(self.counts) > 1 else [""]

    def files(self, name: str) -> dict[tuple[str, int], str]:
        """Paths under the output folder, by kind and by place among the cuts."""
        files = {}
        for place, folder in enumerate(self.folders):
            for kind in sorted(self.kinds - {"ucm"}):
                suffix = {"labels": self.format, "thumbnails": "jpg"}.get(kind, "png")
                files[kind, place] = f"{kind}/{folder}{name}.{suffix}"
        if "ucm" in self.overlays:
            files["ucm", 0] = f"ucm/{name}.png"
        return files

    def label_files(self, name: str) -> list[str]:
        return [path for (kind, _), path in self.files(name).items() if kind == "labels"]

    def write(self, folder: Path, name: str, image: CheckedImage, result: Result) -> list[int]:
        """Write all of one image's files, and return how many segments each cut has."""
        cuts = [np.append(labels, np.int32(-1))[result.cells] for labels in result.labels]
        if self.connected or self.min_size:
            cuts = [clean(each, image.rgb, self.connected, self.min_size or 0) for each in cuts]
        for path, labels in zip(self.label_files(name), cuts, strict=True):
            write_labels(folder / path, labels, image.origin)
        if result.strength is not None:
            write_ucm(folder / self.files(name)["ucm", 0], result.strength)
        self.write_overlays(folder, name, image, cuts, self.kinds)
        return [int(labels.max()) + 1 for labels in cuts]

    def write_overlays(
        self,
        folder: Path,
        name: str,
        image: CheckedImage,
        cuts: Sequence[np.ndarray],
        kinds: Collection[str],
    ) -> None:
        """Those of `kinds` that are drawn from the image and its label maps."""
        files = [(key, x) for key, x in self.files(name).items() if key[0] in _DRAW.keys() & kinds]
        pixels = overlays.to_pixels(image) if files else np.empty(0)
        for (kind, place), path in files:
            write_image(folder / path, _DRAW[kind](pixels, cuts[place]))


def write_ucm(path: Path, strength: np.ndarray) -> None:
    write_image(path, overlays.strength_map(strength))


def _thumbnail(pixels: np.ndarray, labels: np.ndarray) -> Image.Image:
    small = Image.fromarray(pixels)
    small.thumbnail(_THUMBNAIL)
    reduced = Image.fromarray(labels.astype(np.int32)).resize(small.size, Image.Resampling.NEAREST)
    return overlays.boundaries(np.asarray(small), np.asarray(reduced))


_DRAW = {"boundaries": overlays.boundaries, "mean": overlays.mean_colour, "thumbnails": _thumbnail}
