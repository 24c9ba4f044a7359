"""One image of a run: how it is read, and what its record says of that."""

import os
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..images.checked import Also, CheckedImage, load_image
from ..intensity.ranges import Range
from ..io.archives import read_member
from ..io.decoding import read_raster
from ..io.identity import content_digest, fingerprint, inode_of, sampled_checksum
from ..io.members import Member
from ..io.names import CAMERA_RAW, READABLE, TIFF_SUFFIXES
from ..io.raster import Origin, Raster
from ..io.sidecars import find_sidecars
from ..presets import Options
from ..version import __version__
from .masks import close_frame_maps, read_mask
from .records import FileState, Frame, Record

if TYPE_CHECKING:
    from ..images.frames import Frames
    from ..io.pyramids import Level

READER = 4  # raise it when some kind of file comes to be read differently

_OTHER_SUFFIXES = READABLE - TIFF_SUFFIXES

_opening = threading.Lock()


class Task(NamedTuple):
    """An image's file, and the name of its results. See `Record` for the rest.

    Attributes:
        mask, labels: the paths of its mask, and of its labels from elsewhere.
        key: the name of its labels in the shard's pack, if they are packed.
        segmented_from: the file's size and modification time then, if it has labels already.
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
    position: int | None = None
    plane: tuple[int, ...] | None = None
    axes: str | None = None
    labels: str | None = None

    @classmethod
    def of(cls, record: Record, axes: str | None) -> "Task":
        mask, state = record.mask and record.mask[0], tuple((record.fingerprint or ())[:2])
        task = cls(
            record.input, record.name, mask, record.level, record.member, segmented_from=state
        )
        return task._replace(frame=record.frame, position=record.position, axes=axes)

    @property
    def file(self) -> str:
        return self.member.archive if self.member else self.path

    @property
    def is_frame(self) -> bool:
        """Whether its file holds other images that the run reads too."""
        return self.frame is not None and (self.frame.total > 1 or self.position is not None)

    def record(self) -> Record:
        """Begin its record, with what shows whether its inputs are still the same."""
        sidecars = () if self.member else find_sidecars(self.path).paths
        return Record(
            name=self.name,
            input=self.path,
            frame=self.frame,
            position=self.position,
            plane=self.plane,
            member=self.member,
            shard=self.shard,
            pack=[self.shard, self.key] if self.shard and self.key else None,
            level=self.level,
            fingerprint=fingerprint(self.file),
            mask=_state_of(self.mask) if self.mask else None,
            labels=_state_of(self.labels) if self.labels else None,
            sidecars=tuple(map(_state_of, sidecars)),
            version=__version__,
        )

    def identified(self) -> Record:
        """Begin its record, with what its file is known by after a move as well."""
        record, digest = self.record(), content_digest(self.file)
        checksum = None if digest else sampled_checksum(self.file)
        return replace(record, digest=digest, checksum=checksum, inode=inode_of(self.file))

    def check_unchanged(self) -> None:
        now = fingerprint(self.file) if self.segmented_from else None
        if now and tuple(now[:2]) != self.segmented_from:
            raise ValueError("it has changed since it was first read; name it as an input again")

    def read(self, options: Options, also: Also | None = None) -> CheckedImage:
        self.check_unchanged()
        if self.frame and self.is_frame:
            frames = self.frames(options.highest_band)
            try:
                return frames.load(self.frame.number, options, self._mask_of, also)
            except ValueError as error:
                raise ValueError(f"frame {self.frame.number}: {error}") from None
        mask = self.mask and read_mask(self.mask)
        return load_image(self.raster(options.highest_band), mask, options, also=also)

    def _mask_of(self, number: int) -> np.ndarray | None:
        frame = self.frame and self.frame._replace(number=number)
        return read_mask(self.mask, frame, self.position) if self.mask else None

    def raster(self, bands: int, stored: bool = False) -> Raster:
        """Decode it whole. For the arguments, see `read_raster`."""
        if self.frame and self.is_frame:
            return self.frames(bands).read(self.frame.number, stored)
        if self.level:
            if self.member:
                raise ValueError("--level is for files on disk; unpack it")
            with self.open_level(bands) as level:
                if level is not None:
                    return level.whole(stored)
        source = read_member(self.member) if self.member else self.path
        return read_raster(source, stored, self.path, bands, self.axes)

    def open_level(self, bands: int) -> "AbstractContextManager[Level | None]":
        """Open it to be read by windows. It gives None unless it is a TIFF's only image."""
        suffix = os.path.splitext(self.path)[1].lower()
        is_no_tiff = suffix in CAMERA_RAW or (suffix in _OTHER_SUFFIXES and not self.level)
        if self.member or self.is_frame or is_no_tiff:
            return nullcontext()
        from ..io.pyramids import open_level  # it imports tifffile

        return open_level(self.path, self.level, bands, self.axes)

    def frames(self, bands: int) -> "Frames":
        """Return its open file, which the tasks of one stack share."""
        place = self.path, self.level, bands, self.axes, self.position or 0
        with _opening:
            return _open_frames(*place, repr(fingerprint(self.path)))


@lru_cache(maxsize=4)
def _open_frames(
    path: str, level: int, bands: int, axes: str | None, position: int, _state: str
) -> "Frames":
    from ..images.frames import Frames  # it imports tifffile

    return Frames(path, level, bands, axes, position)


def close_stacks() -> None:
    _open_frames.cache_clear()
    close_frame_maps()


def _state_of(path: str) -> FileState:
    return path, fingerprint(path)


def with_reading(record: Record, pairs: Sequence[Range], origin: Origin) -> Record:
    """Add to a record how its image was read."""
    ranges = [list(pair) for pair in pairs]
    return replace(
        record,
        range=ranges[0] if len(ranges) == 1 else ranges,
        reader=READER,
        notes=origin.notes,
        unread_frames=origin.unread_frames,
        other_files=tuple(map(_state_of, origin.other_files)),
        downsample=None if origin.downsample == (1, 1) else list(origin.downsample),
        georeferenced=origin.georeference is not None,
    )
