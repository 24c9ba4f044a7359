"""The output folder, as a labelled folder: `masks/NAME.png`, and a copy of each marked image."""

import filecmp
import hashlib
import os
import shutil
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from ...images.checked import CheckedImage
from ...io.annotation_files import Annotation, annotation_notes, read_annotation, write_annotation
from ...io.archives import read_member
from ...io.identity import fingerprint, samples_cover
from ...io.names import is_image_name
from ...io.writing import atomic, partial_path, remove_partial_files
from ...runs.corrections import identity_of
from ...runs.naming import result_names
from ...runs.sources import Source
from ...runs.tasks import Task
from .pictures import Corner


class ConflictError(Exception):
    """The annotation has changed since the page that wants to replace it read it."""


class Store:
    """A folder of annotations. Each input gets a name that no other input's annotation has.

    Attributes:
        tasks: one for each input.
        n_saves: how often `save` has changed a mask. It rises once the change can be read.
    """

    def __init__(
        self, folder: Path, sources: Sequence[Source], level: int, axes: str | None = None
    ) -> None:
        self.folder, self._level, self._lock = folder, level, threading.Lock()
        self.n_saves = 0
        self._notes = {path: self._checked_notes(path) for path in _files_under(folder / "masks")}
        for kind in ("images", "masks"):
            remove_partial_files(folder / kind)
        if not self._notes and (others := _files_under(folder / "images")):
            raise ValueError(f"{others[0]} lies where marked images go; use another folder")
        names = result_names(sources, self._names_taken(sources))
        self.tasks = [
            Task(x.path, y, None, level, x.member, segmented_from=_state_of(x), axes=axes)
            for x, y in zip(sources, names, strict=True)
        ]

    def _checked_notes(self, path: Path) -> dict[str, Any]:
        if (notes := annotation_notes(path)) is None:
            raise ValueError(f"{path} is damaged, or not from `afgraph view`; use another folder")
        if notes["level"] != self._level:
            raise ValueError(f"{self.folder} was labelled with --level {notes['level']}")
        return notes

    def _names_taken(self, sources: Sequence[Source]) -> dict[str, str]:
        """Find the input of each annotation, by its file name and its content.

        An annotation whose image has been replaced, or is not among the inputs, keeps its name
        and its copy of the image. It stays an example, and no input gets its marks.
        """
        taken, by_file_name = dict[str, str](), defaultdict(list)
        for source in sources:
            by_file_name[os.path.basename(source.path)].append(source)
        identity = cache(identity_of)
        latest_first = sorted(self._notes, key=lambda mask: -mask.stat().st_mtime_ns)
        owners: dict[str, str] = {}
        for mask in latest_first:
            notes = self._notes[mask]
            path, name = notes["source"], notes["name"]
            alike = by_file_name[os.path.basename(path)]
            in_place = [x for x in alike if x.path == path]
            choices = in_place if in_place or os.path.lexists(path) else alike
            same = (x.path for x in choices if self._shows(mask, x, identity(x)))
            owner = next((x for x in same if taken.get(x, name) == name), None)
            if owner is not None and owners.setdefault(name, owner) == owner:
                taken[owner] = name
        orphans = self.marked_names() - owners.keys()
        return taken | {f"\0{name}": name for name in orphans}

    def _shows(self, mask: Path, source: Source, identity: dict[str, Any]) -> bool:
        """Whether a mask was drawn on the file that `source` is now."""
        notes = self._notes[mask]
        if notes.get("digest") and identity["digest"]:
            return bool(notes["digest"] == identity["digest"])
        if notes["checksum"] is None or notes["checksum"] != identity["checksum"]:
            return False
        if samples_cover(notes["checksum"][0]) or notes["as_shown"] or source.member:
            return True
        stem = self.folder / "images" / mask.relative_to(self.folder / "masks").with_suffix("")
        copy = Path(f"{stem}{Path(source.path).suffix}")
        return not copy.exists() or filecmp.cmp(copy, source.path, shallow=False)

    def marked_names(self) -> set[str]:
        return {notes["name"] for notes in list(self._notes.values())}

    def marked_numbers(self) -> list[int]:
        """List the places of the inputs that have marks."""
        names = self.marked_names()
        return [number for number, task in enumerate(self.tasks) if task.name in names]

    def class_names(self) -> list[str]:
        return sorted(
            {x for notes in list(self._notes.values()) for x in notes["classes"].values()}
        )

    def windows_of(self, task: Task) -> list[Corner]:
        own = (notes for notes in list(self._notes.values()) if notes["name"] == task.name)
        return [(notes["window"][0], notes["window"][1]) for notes in own if notes["window"]]

    @property
    def has_windows(self) -> bool:
        return any(notes["window"] for notes in list(self._notes.values()))

    @property
    def has_frames(self) -> bool:
        return any("frame" in notes for notes in list(self._notes.values()))

    def load(
        self, task: Task, corner: Corner | None, image: CheckedImage
    ) -> tuple[Annotation, str]:
        """Read an annotation and its revision, which `save` must be given."""
        path = self._mask(task, corner)
        with self._lock:
            if not path.exists():
                return Annotation.empty(image.size), ""
            annotation = read_annotation(path)
            if annotation.objects.shape != image.size:
                raise ValueError(f"it has another size than when it was labelled in {path}")
            self._check_owner(task, path)
            with self._keeping_image(task, corner, image, self._notes[path]):
                pass  # a kill may have come between the mask and its image
            return annotation, _revision(path)

    def save(
        self,
        task: Task,
        corner: Corner | None,
        image: CheckedImage,
        annotation: Annotation,
        revision: str,
    ) -> str:
        """Returns the new revision. An image without its mask would make the folder unreadable."""
        path = self._mask(task, corner)
        with self._lock:
            if _revision(path) != revision:
                raise ConflictError
            self._check_owner(task, path)
            if annotation.is_empty:
                for each in (
                    (self._image(task, corner, self._notes[path]), path) if path.exists() else ()
                ):
                    each.unlink(missing_ok=True)
                self._notes.pop(path, None)
                self.n_saves += 1
                return ""
            task.check_unchanged()
            is_plain = not (
                corner
                or task.level
                or task.axes
                or task.is_frame
                or image.mask is not None
                or image.origin.other_files
            )
            needs_png = not (is_plain and is_image_name(Path(task.path)))
            about = {"name": task.name, "source": task.path, **identity_of(task), "window": corner}
            about["level"] = task.level
            if task.frame and task.is_frame:
                about |= {"frame": task.frame.number, "position": task.position or 0}
            about["as_shown"] = self._notes.get(path, {}).get("as_shown", needs_png)
            with self._keeping_image(task, corner, image, about):
                write_annotation(path, annotation, about)
                self._notes[path] = self._checked_notes(path)
            self.n_saves += 1
            return _revision(path)

    def _check_owner(self, task: Task, mask: Path) -> None:
        """An input may be called what a window of another one is."""
        if (owner := self._notes.get(mask, {}).get("name", task.name)) != task.name:
            raise ValueError(f"its marks would replace those of {owner} in {mask}; rename it")

    def _mask(self, task: Task, corner: Corner | None) -> Path:
        return self.folder / "masks" / f"{_stem(task, corner)}.png"

    def _image(self, task: Task, corner: Corner | None, notes: dict[str, Any]) -> Path:
        suffix = ".png" if notes["as_shown"] else Path(task.path).suffix
        return self.folder / "images" / f"{_stem(task, corner)}{suffix}"

    @contextmanager
    def _keeping_image(
        self, task: Task, corner: Corner | None, image: CheckedImage, notes: dict[str, Any]
    ) -> Iterator[None]:
        """Copy the image before the block, and name the copy only if the block succeeds.

        The copy is of the file; or if that would not do, of what was shown, in 16 bits.
        """
        path = self._image(task, corner, notes)
        if path.exists() and self._mask(task, corner).exists():
            yield
            return
        task.check_unchanged()
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with atomic(partial := partial_path(path), durable=True) as file:
                if notes["as_shown"]:
                    planes = [
                        *image.rgb.numpy(),
                        *([] if image.mask is None else [image.mask.numpy()]),
                    ]
                    pixels = np.rint(65535 * np.dstack(planes)).astype(np.uint16)
                    file.write(imagecodecs.png_encode(pixels, level=1))
                elif task.member:
                    file.write(read_member(task.member))
                else:
                    with open(task.path, "rb") as original:
                        shutil.copyfileobj(original, file)
            yield
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _stem(task: Task, corner: Corner | None) -> str:
    """Name the files of one view. The first frame of a stack has the plain name."""
    places = {"p": task.position, "f": task.frame and task.frame.number}
    stem = task.name + "".join(f"_{axis}{place}" for axis, place in places.items() if place)
    return stem if corner is None else f"{stem}_x{corner[0]}_y{corner[1]}"


def _file_of(source: Source | Task) -> str:
    return source.member.archive if source.member else source.path


def _state_of(source: Source) -> tuple[int, ...]:
    return tuple((fingerprint(_file_of(source)) or ())[:2])


def _files_under(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("[!.]*") if path.is_file())


def _revision(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16] if path.exists() else ""
