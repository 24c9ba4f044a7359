"""The output folder, as a labelled folder: `masks/NAME.png`, and a copy of each marked image."""

import hashlib
import os
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from ...images.checked import CheckedImage
from ...io.annotation_files import Annotation, annotation_notes, read_annotation, write_annotation
from ...io.archives import read_member
from ...io.names import is_image_name
from ...io.writing import PARTIAL_SUFFIX, atomic
from ..runs.journal import checksum
from ..runs.naming import result_names
from ..runs.sources import Source
from ..runs.tasks import Task
from .pictures import Corner


class ConflictError(Exception):
    """The annotation has changed since the page that wants to replace it read it."""


class Store:
    """It gives each input a name, which is never that of another input's annotation.

    Attributes:
        tasks: one for each input.
    """

    def __init__(self, folder: Path, sources: Sequence[Source], level: int) -> None:
        self.folder, self._level, self._lock = folder, level, threading.Lock()
        self._notes = {path: self._checked_notes(path) for path in _files_under(folder / "masks")}
        for kind in ("images", "masks"):
            for partial in (folder / kind).rglob(f".*{PARTIAL_SUFFIX}"):
                partial.unlink(missing_ok=True)
        if not self._notes and (others := _files_under(folder / "images")):
            raise ValueError(f"{others[0]} lies where marked images go; use another folder")
        names = result_names(sources, self._names_taken(sources))
        self.tasks = [
            Task(x.path, y, None, level, x.member) for x, y in zip(sources, names, strict=True)
        ]

    def _checked_notes(self, path: Path) -> dict[str, Any]:
        if (notes := annotation_notes(path)) is None:
            raise ValueError(f"{path} is damaged, or not from `afgraph view`; use another folder")
        if notes["level"] != self._level:
            raise ValueError(f"{self.folder} was labelled with --level {notes['level']}")
        return notes

    def _names_taken(self, sources: Sequence[Source]) -> dict[str, str]:
        """By path. An input that has moved is known by its file name and its content."""
        taken, listed = {}, {source.path for source in sources}
        for notes in self._notes.values():
            path = notes["source"]
            if path not in listed and not os.path.lexists(path):
                alike = (x for x in sources if os.path.basename(x.path) == os.path.basename(path))
                path = next((x.path for x in alike if _identity(x) == notes["checksum"]), path)
            taken[path] = notes["name"]
        return taken

    def marked_names(self) -> set[str]:
        return {notes["name"] for notes in list(self._notes.values())}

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

    def load(
        self, task: Task, corner: Corner | None, image: CheckedImage
    ) -> tuple[Annotation, str]:
        """And its revision, which `save` must be given."""
        path = self._mask(task, corner)
        with self._lock:
            if not path.exists():
                return Annotation(np.zeros(image.size, np.int64), {}, []), ""
            annotation = read_annotation(path)
            if annotation.objects.shape != image.size:
                raise ValueError(f"it has another size than when it was labelled in {path}")
            self._keep_image(task, corner, image)  # a kill may have come between the two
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
            if annotation.is_empty:
                for each in (self._image(task, corner), path) if path.exists() else ():
                    each.unlink(missing_ok=True)
                self._notes.pop(path, None)
                return ""
            is_plain = not (
                corner or task.level or image.mask is not None or image.origin.other_files
            )
            about: dict[str, Any] = {
                "name": task.name,
                "source": task.path,
                "checksum": _identity(task),
            }
            about |= {"window": corner, "level": task.level}
            as_shown = self._notes.get(path, {}).get(
                "as_shown", not (is_plain and is_image_name(Path(task.path)))
            )
            write_annotation(path, annotation, about | {"as_shown": as_shown})
            self._notes[path] = self._checked_notes(path)
            self._keep_image(task, corner, image)
            return _revision(path)

    def _mask(self, task: Task, corner: Corner | None) -> Path:
        return self.folder / "masks" / f"{_stem(task, corner)}.png"

    def _image(self, task: Task, corner: Corner | None) -> Path:
        as_shown = self._notes[self._mask(task, corner)]["as_shown"]
        suffix = ".png" if as_shown else Path(task.path).suffix
        return self.folder / "images" / f"{_stem(task, corner)}{suffix}"

    def _keep_image(self, task: Task, corner: Corner | None, image: CheckedImage) -> None:
        """A copy of the file; or if that would not do, of what was shown, in 16 bits."""
        if (path := self._image(task, corner)).exists():
            return
        with atomic(path, durable=True) as file:
            if self._notes[self._mask(task, corner)]["as_shown"]:
                planes = [*image.rgb.numpy(), *([] if image.mask is None else [image.mask.numpy()])]
                file.write(
                    imagecodecs.png_encode(
                        np.rint(65535 * np.dstack(planes)).astype(np.uint16), level=1
                    )
                )
            elif task.member:
                file.write(read_member(task.member))
            else:
                with open(task.path, "rb") as original:
                    shutil.copyfileobj(original, file)


def _stem(task: Task, corner: Corner | None) -> str:
    return task.name if corner is None else f"{task.name}_x{corner[0]}_y{corner[1]}"


def _identity(source: Source | Task) -> list[int] | None:
    return checksum(source.member.archive if source.member else source.path)


def _files_under(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("[!.]*") if path.is_file())


def _revision(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16] if path.exists() else ""
