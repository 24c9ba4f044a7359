"""What a run knows of each image. The names of the fields are the keys that its journal stores."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from operator import attrgetter
from typing import Any, NamedTuple

from ..io.members import Member

FRAMES_FOLDER = "journal/frames"  # for labels before they are linked, or gathered into a stack

FileState = tuple[str, list[int] | None]
"""A file's path, and its `fingerprint`."""


class Frame(NamedTuple):
    """An image's place among the `total` of its stack, and the name of that stack's results."""

    stack: str
    number: int
    total: int


@dataclass(frozen=True, kw_only=True, slots=True)
class Record:
    """One image of a run, or one frame of a stack.

    Attributes:
        name: what its results are called, as `a/b` for `a/b.jpg`.
        input: the absolute path of its file. An archive counts as a folder.
        error: why it has no labels, or None.
        k: how many segments or objects it has, for each of the run's k.
        height, width: of its labels.
        has_background: whether label 0 is the background, and not a segment.
        range: the values that were read as black and white: one pair, or one a band.
        seconds: its share of the run's time.
        correction: a hash of the user's corrections, if its labels have any.
        notes: what was assumed in reading it.
        unread_frames: how many further frames of its file were not read.
        files: the size of each of its label files, by the path under the run's folder.
        frame, position: its place in a stack, and that stack's stage position in its file.
        plane: its slice and time by the file's own axes, and 1 if those are a hyperstack's.
        member, shard, pack: its place in an archive, that archive's name in the run, and the
            name of its labels in the archive's pack.
        level, read_at_level, downsample: the pyramid's level of its labels, the level that was
            segmented if that is another, and the size of a label's pixel at level 0.
        fingerprint, mask, labels, sidecars, other_files: the state of the files that were read.
        checksum, digest, inode: by which its file is known again after it has moved.
        version, reader: of the package, and of its way to read files.

    Examples:
        >>> import afgraph_torch as af
        >>> record = af.Record(name="a", input="/photos/a.jpg", k=[5], height=48, width=64)
        >>> record.size, record.error
        ((48, 64), None)
    """

    name: str
    input: str
    error: str | None = None
    k: Sequence[int] = ()
    height: int = 0
    width: int = 0
    has_background: bool = False
    range: Sequence[float] | Sequence[Sequence[float]] | None = None
    seconds: float | None = None
    correction: str | None = None
    notes: Sequence[str] = ()
    unread_frames: int = 0
    files: Mapping[str, int] = field(default_factory=dict)
    frame: Frame | None = None
    position: int | None = None
    plane: Sequence[int] | None = None
    member: Member | None = None
    shard: str | None = None
    pack: Sequence[str] | None = None
    level: int = 0
    read_at_level: int | None = None
    downsample: Sequence[float] | None = None
    georeferenced: bool | None = None
    fingerprint: list[int] | None = None
    mask: FileState | None = None
    labels: FileState | None = None
    sidecars: Sequence[FileState] = ()
    other_files: Sequence[FileState] = ()
    checksum: list[int] | None = None
    digest: str | None = None
    inode: int | None = None
    version: str | None = None
    reader: int | None = None

    @property
    def size(self) -> tuple[int, int]:
        """The height and width of its labels."""
        return self.height, self.width

    @property
    def file(self) -> str:
        """The path of its image's file, or of the archive that holds it."""
        return self.member.archive if self.member else self.input

    @property
    def input_name(self) -> str:
        """What its whole file's results are called, which differs from `name` in a stack."""
        if self.frame is None:
            return self.name
        return self.frame.stack if self.position is None else self.frame.stack.rpartition("/")[0]


_DEFAULTS: dict[str, Any] = {
    x.name: {} if x.default is MISSING else x.default for x in fields(Record)
}
_ALWAYS_STORED = {"name", "input", "error", "files", "fingerprint"}
_values_of = attrgetter(*_DEFAULTS)


def encode_record(record: Record) -> bytes:
    stored = {
        name: value
        for name, value, default in zip(
            _DEFAULTS, _values_of(record), _DEFAULTS.values(), strict=True
        )
        if value != default or name in _ALWAYS_STORED
    }
    return json.dumps(stored).encode()


def decode_record(line: bytes) -> Record:
    stored: dict[str, Any] = {x: value for x, value in json.loads(line).items() if x in _DEFAULTS}
    for name, kind in (
        ("frame", Frame._make),
        ("member", Member._make),
        ("mask", tuple),
        ("labels", tuple),
    ):
        if stored.get(name):
            stored[name] = kind(stored[name])
    for name in ("sidecars", "other_files"):
        if name in stored:
            stored[name] = tuple(map(tuple, stored[name]))
    return Record(**stored)


def cut_name(file: str) -> str | None:
    """Return `k5/a/b` for the label file `labels/k5/a/b.png`, and None for any other file."""
    for folder in ("labels/", f"{FRAMES_FOLDER}/"):
        if file.startswith(folder):
            return file.removeprefix(folder).rpartition(".")[0]
    return None
