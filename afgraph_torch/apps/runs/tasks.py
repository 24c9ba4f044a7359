"""One image of a run, and what its record says of how it was read."""

import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from ...images.checked import Also, CheckedImage, load_image
from ...intensity.ranges import Range
from ...io.archives import read_member
from ...io.decoding import read_raster
from ...io.members import Member
from ...io.pyramids import open_level
from ...io.raster import Origin, Raster
from ...io.sidecars import find_sidecars
from ...presets import Options
from .journal import Record, checksum, fingerprint
from .masks import read_mask

if TYPE_CHECKING:
    from ...images.frames import Frames

READER = 3  # raise it when some kind of file comes to be read differently

_opening = threading.Lock()


class Frame(NamedTuple):
    """An image's place among the `total` of its file, and the name of that stack's results."""

    stack: str
    number: int
    total: int


class Task(NamedTuple):
    """An image's file, the name of its results, its mask's file, and its pyramid's level.

    Attributes:
        member: the file's place in an archive.
        shard: what that archive's results are called.
        key: the name of its labels in the shard's pack, if they are packed.
        segmented_from: the file's size and modification time then, if it has labels already.
        frame: with `--stack`.
    """

    path: str
    name: str
    mask: str | None = None
    level: int = 0
    member: Member | None = None
    shard: str | None = None
    key: str | None = None
    segmented_from: tuple[int, ...] = ()
    frame: Frame | None = None

    def inputs(self) -> Record:
        """The part of a record that shows whether the inputs are still the same."""
        record: Record = {"name": self.name, "input": self.path}
        if self.mask is not None:
            record["mask"] = [self.mask, fingerprint(self.mask)]
        if self.level:
            record["level"] = self.level
        if self.frame:
            record["frame"] = list(self.frame)
        if self.key:
            record["pack"] = [self.shard, self.key]
        if self.member:
            return record | {
                "member": list(self.member),
                "fingerprint": fingerprint(self.member.archive),
            }
        if sidecars := find_sidecars(self.path).paths:
            record["sidecars"] = [[path, fingerprint(path)] for path in sidecars]
        return record | {"fingerprint": fingerprint(self.path)}

    def identity(self) -> Record:
        """The part of a record by which the input is known again after it has moved."""
        return {"checksum": checksum(self._file)} | ({"shard": self.shard} if self.shard else {})

    @property
    def _file(self) -> str:
        return self.member.archive if self.member else self.path

    def check_unchanged(self) -> None:
        now = fingerprint(self._file) if self.segmented_from else None
        if now and tuple(now[:2]) != self.segmented_from:
            raise ValueError("it has changed since it was first read; run the command on it again")

    def read(self, options: Options, also: Also | None = None) -> CheckedImage:
        self.check_unchanged()
        mask = self.mask and read_mask(self.mask)
        if self.frame and self.frame.total > 1:
            frames, number = self.frames(options.highest_band), self.frame.number
            try:
                return frames.load(number, options, lambda _: mask, also)
            except ValueError as error:
                raise ValueError(f"frame {number}: {error}") from None
        image: str | Raster = self.path
        if self.member:
            if self.level:
                raise ValueError("--level is for files on disk; unpack it")
            image = read_raster(
                read_member(self.member), name=self.path, bands=options.highest_band
            )
        elif self.level:
            with open_level(self.path, self.level, options.highest_band) as level:
                image = level.whole() if level else image
        return load_image(image, mask, options, also=also)

    def frames(self, bands: int) -> "Frames":
        """Its open file, which the tasks of one stack share."""
        with _opening:
            return _open_frames(self.path, self.level, bands, repr(fingerprint(self.path)))

    @classmethod
    def of(cls, record: Record) -> "Task":
        member = Member(*record["member"]) if "member" in record else None
        mask = record.get("mask", [None])[0]
        task = cls(record["input"], record["name"], mask, record.get("level", 0), member)
        frame = Frame(*record["frame"]) if "frame" in record else None
        return task._replace(segmented_from=tuple((record["fingerprint"] or ())[:2]), frame=frame)


@lru_cache(maxsize=4)
def _open_frames(path: str, level: int, bands: int, _state: str) -> "Frames":
    from ...images.frames import Frames  # it imports tifffile

    return Frames(path, level, bands)


def close_stacks() -> None:
    _open_frames.cache_clear()


def name_of_input(record: Record) -> str:
    """Its own name; or for a frame, its stack's."""
    return str(record["frame"][0] if "frame" in record else record["name"])


def file_of(record: Record) -> str:
    """The path of its image's file, or of the archive that holds it."""
    return str(record["member"][0] if "member" in record else record["input"])


def reading_of(pairs: Sequence[Range], origin: Origin) -> Record:
    """The part of a record that says how the image was read."""
    ranges = [list(pair) for pair in pairs]
    record: Record = {"range": ranges[0] if len(ranges) == 1 else ranges, "reader": READER}
    if origin.unread_frames:
        record["unread_frames"] = origin.unread_frames
    if origin.other_files:
        record["other_files"] = [[path, fingerprint(path)] for path in origin.other_files]
    if origin.downsample != (1, 1):
        record["downsample"] = list(origin.downsample)
    record["georeferenced"] = origin.georeference is not None
    return record
