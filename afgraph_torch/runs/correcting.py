"""Laying a user's corrections over a run's labels, so that every export reads the result.

The model's own labels are first put aside in the journal. A correction that is taken back, or
changed, therefore needs no model.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..images.tiles import overlap, shifted, size_of, whole
from ..intensity.ranges import Box
from ..io.annotation_files import Annotation, read_annotation
from ..io.labels import write_labels, write_labels_by_windows
from ..regions.corrections import corrected_objects
from ..regions.finder.examples import DEFAULT_CLASS
from ..regions.measure.sums import windows_of
from ..wording import counted
from .context import RunContext
from .corrections import Correction, CorrectionIndex, corrections_digest, folder_for, made_on
from .folder import stop_if_disk_is_full
from .label_files import LabelFile, label_file_name
from .records import Record
from .settings import LabelSettings
from .side_files import LabelAttributes, load_objects, objects_file, save_objects
from .streaming import failure_message

_UNCORRECTED = "journal/uncorrected"
_UNDER_WAY = "under way"  # a record's `correction`, from when its files are put aside


class Revision:
    """One image's labels with some corrections applied. Only their windows are in memory.

    Attributes:
        attributes: the classes and scores of its labels. An edited object's score is NaN.
        notes: what could not be applied.
    """

    def __init__(
        self,
        read: Callable[[Box], np.ndarray],
        size: tuple[int, int],
        attributes: LabelAttributes,
        settings: LabelSettings,
    ) -> None:
        self._read, self._size, self._settings = read, size, settings
        self.attributes, self.notes = attributes, set[str]()
        self.background = 0 if settings.has_background else -1
        self._patches: list[tuple[Box, np.ndarray]] = []
        self._first_free: int | None = None

    def window(self, box: Box) -> np.ndarray:
        labels = self._read(box).astype(np.int32)
        for own, patch in self._patches:
            if min(size_of(shared := overlap(own, box))) > 0:
                labels[shifted(shared, box)] = patch[shifted(shared, own)]
        return labels

    def values(self) -> np.ndarray:
        """List the labels of its objects."""
        found = np.unique(np.hstack([np.unique(self.window(x)) for x in windows_of(self._size)]))
        return np.asarray(found[found > self.background])

    def class_of(self, label: int) -> str:
        return str(self.attributes.of(label).get("class", DEFAULT_CLASS))

    def apply(self, correction: Correction) -> None:
        annotation, (x, y) = read_annotation(correction.path), correction.notes["window"] or (0, 0)
        height, width = annotation.objects.shape
        labels = self.window(
            box := overlap(np.s_[y : y + height, x : x + width], whole(self._size))
        )
        if labels.shape != annotation.objects.shape:
            raise ValueError(f"its correction {correction.path} has another size")
        change = self._with_strokes if self._settings.scribbles else self._with_objects
        self._patches.append((box, change(labels, annotation)))

    def _with_strokes(self, labels: np.ndarray, annotation: Annotation) -> np.ndarray:
        assert self.attributes.classes is not None
        value_of = {self.class_of(value): value for value in range(len(self.attributes.classes))}
        for label, name in annotation.classes.items():
            if name in value_of:
                labels[(annotation.objects == label) & (labels >= 0)] = value_of[name]
            else:
                self.notes.add(f"corrected with the class {name!r}, which the classifier lacks")
        return labels

    def _with_objects(self, labels: np.ndarray, annotation: Annotation) -> np.ndarray:
        known = (
            self._first_free if self.attributes.classes is None else len(self.attributes.classes)
        )
        first = known or int(self.values().max(initial=self.background)) + 1
        result = corrected_objects(labels, annotation, self.background, first)
        self._first_free = count = max(first, max(result.label_of.values(), default=0) + 1)
        classes, names, scores = self.attributes[:3]
        if classes is not None and names is not None and scores is not None:
            names = list(dict.fromkeys([*names, *annotation.classes.values()]))
            classes, scores = (np.pad(x, (0, max(count - len(x), 0))) for x in (classes, scores))
            for marked, label in result.label_of.items():
                classes[label] = names.index(annotation.classes[marked])
                scores[label] = scores[label] if label in result.unchanged else np.nan
            self.attributes = LabelAttributes(classes, names, scores)
        return result.labels


@contextmanager
def opened_revision(
    folder: Path, record: Record, settings: LabelSettings, corrections: Sequence[Correction]
) -> Iterator[Revision]:
    """Open the model's labels of a record, at the run's first k, and apply some corrections."""
    labels, *objects = _model_files(record, settings)
    if record.correction:
        labels, *objects = map(_put_aside, (labels, *objects))
    attributes = load_objects(folder / objects[0]) if objects else LabelAttributes()
    with LabelFile.of(folder, record, labels).windows() as read:
        revision = Revision(read, record.size, attributes, settings)
        for each in corrections:
            revision.apply(each)
        yield revision


def apply_corrections(run: RunContext, corrections: Path) -> bool:
    """Bring every record's labels up to date with the masks in the folder of corrections.

    Returns:
        Whether any record may have changed.
    """
    index, count = CorrectionIndex(folder_for(corrections, run.settings)), 0
    outdated, is_changed = [], False
    for record in run.records.values():
        if record.error or not ((named := index.named_after(record)) or record.correction):
            continue
        if record.correction != corrections_digest(named):
            is_changed = True
            if len(own := made_on(named, record)) < len(named):
                outdated += [x.notes["source"] for x in named if x.notes["source"] == record.input]
            try:
                record = _corrected(run, record, own)
            except (OSError, ValueError) as error:
                stop_if_disk_is_full(error)
                run.report.lack("correction", failure_message(record.input, error))
        count += bool(record.correction)
    if count:
        run.report.note(f"{counted(count, 'image')} corrected, by the masks in {corrections}")
    run.report.mention(outdated, "with a correction that is of other pixels, and so is not applied")
    return is_changed


def _corrected(run: RunContext, record: Record, corrections: Sequence[Correction]) -> Record:
    if record.correction == (digest := corrections_digest(corrections)):
        return record
    folder, names = run.folder.path, _model_files(record, run.settings)
    aside = list(map(_put_aside, names))

    def copy(sources: Sequence[str], paths: list[Path]) -> None:
        for source, path in zip(sources, paths, strict=True):
            LabelFile.of(folder, record, source).copy_to(path)

    files = dict(record.files)
    files |= {} if record.correction else run.folder.write(aside, partial(copy, names))
    run.records.add(record := replace(record, files=files, correction=_UNDER_WAY))
    with opened_revision(folder, record, run.settings, corrections) as revision:
        write = partial(_write, revision, record, folder / aside[0])
        files = files | run.folder.write(names, write if corrections else partial(copy, aside))
        counts = [len(revision.values()), *record.k[1:]]
    for note in revision.notes:
        run.report.mention([record.input], note)
    files = {name: size for name, size in files.items() if corrections or name not in aside}
    run.records.add(record := replace(record, files=files, k=counts, correction=digest))
    return record


def _write(revision: Revision, record: Record, original: Path, paths: list[Path]) -> None:
    origin = LabelFile(original).origin()
    if paths[0].suffix == ".png":
        write_labels(paths[0], revision.window(whole(record.size)), origin)
    else:
        write_labels_by_windows(paths[0], record.size, revision.window, origin)
    if paths[1:]:
        save_objects(paths[1], revision.attributes)


def _model_files(record: Record, settings: LabelSettings) -> list[str]:
    """Name a record's label file, and then its file of classes and scores if it has one."""
    labels = label_file_name(record, settings.cuts[0])
    return [labels, *({objects_file(record.name)} & record.files.keys())]


def _put_aside(name: str) -> str:
    return f"{_UNCORRECTED}/{name.removeprefix('journal/')}"
