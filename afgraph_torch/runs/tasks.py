"""One picture of a run, and what its record says of how it was read."""

from collections.abc import Sequence
from typing import NamedTuple

from ..images.picture import Also, Picture, load_picture
from ..io.archives import Member
from ..io.decoding import read_raster
from ..io.pyramids import open_level
from ..io.raster import Origin, Raster
from ..io.sidecars import find_sidecars
from ..presets import Options
from ..tones.ranges import Range
from .journal import Record, fingerprint
from .masks import read_mask

READER = 2  # raise it when some kind of file comes to be read differently


class Task(NamedTuple):
    """A picture's file, the name of its results, its mask's file, and its pyramid's level.

    Attributes:
        member: the file's place in an archive.
        pack: the shard and the key that its labels are packed under.
    """

    path: str
    name: str
    mask: str | None = None
    level: int = 0
    member: Member | None = None
    pack: tuple[str, str] | None = None

    def inputs(self) -> Record:
        """The part of a record that shows whether the inputs are still the same."""
        record: Record = {"name": self.name, "input": self.path}
        if self.mask is not None:
            record["mask"] = [self.mask, fingerprint(self.mask)]
        if self.level:
            record["level"] = self.level
        if self.pack:
            record["pack"] = list(self.pack)
        if self.member:
            return record | {
                "member": list(self.member),
                "fingerprint": fingerprint(self.member.archive),
            }
        if sidecars := find_sidecars(self.path).paths:
            record["sidecars"] = [[path, fingerprint(path)] for path in sidecars]
        return record | {"fingerprint": fingerprint(self.path)}

    def read(self, options: Options, also: Also | None = None) -> Picture:
        image: str | Raster = self.path
        if self.member:
            if self.level:
                raise ValueError("--level is for files on disk; unpack it")
            image = read_raster(self.member.read(), name=self.path)
        elif self.level:
            with open_level(self.path, self.level) as level:
                image = level.whole() if level else image
        return load_picture(image, self.mask and read_mask(self.mask), options, also=also)

    @classmethod
    def of(cls, record: Record) -> "Task":
        member = Member(*record["member"]) if "member" in record else None
        mask = record.get("mask", [None])[0]
        return cls(record["input"], record["name"], mask, record.get("level", 0), member)


def reading_of(pairs: Sequence[Range], origin: Origin) -> Record:
    """The part of a record that says how the picture was read."""
    ranges = [list(pair) for pair in pairs]
    record: Record = {"range": ranges[0] if len(ranges) == 1 else ranges, "reader": READER}
    if origin.unread_frames:
        record["unread_frames"] = origin.unread_frames
    return record
