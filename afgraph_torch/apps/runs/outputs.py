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
from ...models.objects.ranking import Candidates, candidates_of
from ...partition.cleaning import clean
from ...partition.solution import Solution
from ...regions.finder.fitted import Fitted
from .journal import FRAMES, OBJECTS, PROPOSALS, Record
from .side_files import objects_file, proposals_file, save_objects, save_proposals

_THUMBNAIL = (320, 320)


class Result(NamedTuple):
    """One image's `(H, W)` map of cells, their labels at each k, and perhaps its UCM.

    Attributes:
        candidates: the regions of its hierarchy, if objects or proposals are chosen among them.
    """

    cells: np.ndarray
    labels: np.ndarray
    strength: np.ndarray | None
    candidates: Candidates | None = None


@dataclass(frozen=True)
class Outputs:
    """The flags of `afgraph segment` that decide what is in the output folder.

    Attributes:
        examples: the identity of the finder whose objects are the labels, if there is one.
        link: "auto", "time" or "z".
    """

    counts: tuple[int, ...]
    format: str
    overlays: tuple[str, ...]
    contact_sheet: bool
    connected: bool
    min_size: int | None
    level: int = 0
    pack: bool = False
    proposals: int = 0
    examples: str | None = None
    threshold: float | None = None
    stack: bool = False
    link: str | None = None

    def cut(self, solution: Solution) -> list[Result]:
        """Bring a solved batch to the host. Its pixels are painted later, by `write`."""
        cuts = [solution.cell_labels(solution.counts(k)).int() for k in self.counts or [None]]
        images = solution.cells.images
        strengths = solution.graph.boundaries() if "ucm" in self.overlays else []
        candidates = candidates_of(solution.graph) if self.side_folders else []
        table, *maps = download(torch.stack(cuts, 1), *(x.pixels for x in images), *strengths)
        parts = zip_longest(maps[: len(images)], table, maps[len(images) :], candidates)
        return [Result(*each) for each in parts]

    def write_side_files(
        self, folder: Path, name: str, result: Result, finder: Fitted | None
    ) -> tuple[Result, Record]:
        """Choose among the regions, and keep what exports need of that.

        Returns:
            The result, with a finder's objects as its labels; and what its record is to say.
        """
        record: Record = {}
        if result.candidates is not None and self.proposals:
            ranked = result.candidates.ranked(self.proposals)
            save_proposals(folder / proposals_file(name), ranked, result.cells)
            record["proposals"] = self.proposals
        if result.candidates is not None and finder is not None:
            found = finder.scorer.find(result.candidates, self.threshold or 0)
            found = found.keeping(found.areas >= (self.min_size or 0))
            save_objects(folder / objects_file(name), found, finder.class_names)
            if result.candidates.cell_areas.any():
                record |= {"k": [len(found.scores)], "has_background": True}
            result = result._replace(labels=found.labels[None])
        return result, record

    @property
    def side_folders(self) -> list[str]:
        """Those of the journal that each image gets a file in."""
        return [PROPOSALS] * bool(self.proposals) + [OBJECTS] * bool(self.examples)

    def side_files(self, name: str) -> list[str]:
        return [proposals_file(name)] * bool(self.proposals) + [objects_file(name)] * bool(
            self.examples
        )

    @property
    def in_sequences(self) -> bool:
        """Whether labels go to the journal first, and to `labels/` at the run's end."""
        return self.stack or self.link is not None

    @property
    def cleans_labels(self) -> bool:
        """A finder's small objects are dropped, and not absorbed."""
        return bool(self.connected or self.min_size) and not self.examples

    @property
    def needs_hierarchy(self) -> bool:
        return "ucm" in self.overlays or bool(self.side_folders)

    @property
    def needing_pixels(self) -> list[str]:
        """The flags in use whose labels need a whole image in memory."""
        flags = {"--connected": self.connected, "--min-size": self.cleans_labels and self.min_size}
        flags |= {"--proposals": self.proposals, "--stack": self.stack, "--link": bool(self.link)}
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
            if self.in_sequences:
                files["labels", place] = f"{FRAMES}/{folder}{name}.tif"
        if "ucm" in self.overlays:
            files["ucm", 0] = f"ucm/{name}.png"
        return files

    def label_files(self, name: str) -> list[str]:
        return [path for (kind, _), path in self.files(name).items() if kind == "labels"]

    def write(self, folder: Path, name: str, image: CheckedImage, result: Result) -> list[int]:
        """Write all of one image's files, and return how many segments each cut has."""
        cuts = [np.append(labels, np.int32(-1))[result.cells] for labels in result.labels]
        if self.cleans_labels:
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
