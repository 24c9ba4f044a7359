"""One picture of a run, and what its record says of how it was read."""

from typing import NamedTuple

from ..images.picture import Also, Picture, load_picture
from ..io.sidecars import find_sidecars
from ..presets import Options
from .journal import Record, fingerprint
from .masks import read_mask

READER = 2  # raise it when some kind of file comes to be read differently


class Task(NamedTuple):
    """A picture's file, the name of its results, and its mask's file if masks are in use."""

    path: str
    name: str
    mask: str | None = None

    def inputs(self) -> Record:
        """The part of a record that shows whether the inputs are still the same."""
        record: Record = {"name": self.name, "input": self.path}
        if self.mask is not None:
            record["mask"] = [self.mask, fingerprint(self.mask)]
        if sidecars := find_sidecars(self.path).paths:
            record["sidecars"] = [[path, fingerprint(path)] for path in sidecars]
        return record | {"fingerprint": fingerprint(self.path)}

    def read(self, options: Options, also: Also | None = None) -> Picture:
        return load_picture(self.path, self.mask and read_mask(self.mask), options, also=also)


def reading_of(picture: Picture) -> Record:
    """The part of a record that says how the picture was read."""
    ranges = [list(pair) for pair in picture.ranges]
    record: Record = {"range": ranges[0] if len(ranges) == 1 else ranges, "reader": READER}
    if picture.origin.unread_frames:
        record["unread_frames"] = picture.origin.unread_frames
    return record
