"""A user's corrections of a run: where they lie, and which image each belongs to.

They are masks as the viewer saves them. No run ever writes or deletes one.
"""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..io.annotation_files import annotation_notes
from ..io.archives import read_member
from ..io.identity import content_digest, digest_of, sampled_checksum
from .calls import Call
from .options import RunOptions
from .records import Record
from .settings import LabelSettings
from .sources import Source
from .tasks import Task

CORRECTIONS = "corrections"  # the folder under a run's, unless `--corrections` names another
SCRIBBLES = "scribbles"  # the labelled folder of strokes, under that or under the viewer's folder

_SEGMENTS = "segments"


class Correction(NamedTuple):
    """The file of a mask, and what it says of its image."""

    path: Path
    notes: Mapping[str, Any]


def corrections_folder(output: Path, options: RunOptions | None = None) -> Path:
    """Find the folder of a run's corrections. One that was named once stays the run's."""
    named = (options and options.corrections) or Call.load(output).flags.get("corrections")
    if named and not os.path.isdir(named):
        raise ValueError(
            f"the folder of corrections {named} is missing; bring it back, or name another "
            "with --corrections"
        )
    return Path(named) if named else output / CORRECTIONS


def folder_for(corrections: Path, settings: LabelSettings) -> Path:
    """Objects, segments and classes are kept apart, since a mask means something else for each."""
    if settings.scribbles:
        return corrections / SCRIBBLES
    return corrections if settings.has_background else corrections / _SEGMENTS


def identity_of(source: Source | Task) -> dict[str, Any]:
    """Describe a file's content. An archive's member counts alone, so the archive may grow."""
    digest, member = None, source.member
    with suppress(OSError, ValueError):
        digest = digest_of(read_member(member)) if member else content_digest(source.path)
    return {
        "checksum": sampled_checksum(member.archive if member else source.path),
        "digest": digest,
    }


class CorrectionIndex:
    """The masks of one labelled folder, by their images' file names.

    Raises:
        ValueError: if one is damaged, so that a user's work is never passed over in silence.
    """

    def __init__(self, folder: Path) -> None:
        self._by_name = defaultdict[str, list[Correction]](list)
        paths = [path for path in (folder / "masks").rglob("[!.]*") if path.is_file()]
        for path in sorted(paths, key=lambda each: each.stat().st_mtime_ns):
            if (notes := annotation_notes(path)) is None:
                raise ValueError(f"the correction {path} is damaged, or not from `afgraph view`")
            self._by_name[os.path.basename(notes["source"])].append(Correction(path, notes))

    def named_after(self, record: Record) -> list[Correction]:
        """List those for a record's path, or for a path that is gone; the earliest first."""
        place = record.frame.number if record.frame else 0, record.position or 0
        return [
            Correction(path, notes)
            for path, notes in self._by_name.get(os.path.basename(record.input), ())
            if (notes.get("frame", 0), notes.get("position", 0)) == place
            and (notes["source"] == record.input or not os.path.lexists(notes["source"]))
        ]


def made_on(corrections: Sequence[Correction], record: Record) -> list[Correction]:
    """Keep those that were drawn on the very pixels that a record's labels were made from."""
    own: dict[str, Any] = {"digest": record.digest, "checksum": record.checksum}
    if corrections and (record.member or not any(own.values())):
        own = identity_of(Task.of(record, None))
    key = "digest" if own["digest"] else "checksum"
    return [
        x for x in corrections if (x.notes.get(key), x.notes["level"]) == (own[key], record.level)
    ]


def corrections_digest(corrections: Sequence[Correction]) -> str | None:
    return digest_of(b"".join(x.path.read_bytes() for x in corrections)) if corrections else None
