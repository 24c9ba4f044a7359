"""What the readers of archives have in common."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

MAX_MEMBER_BYTES = 512_000_000


class Member(NamedTuple):
    """A file in an archive. `place` is where the archive has it, and rises through it."""

    archive: str
    name: str
    place: int
    size: int


class ArchiveReader(Protocol):
    """An open archive.

    Attributes:
        note: what the user should know of how it is read, if anything.
    """

    note: str | None

    def members(self) -> Iterator[Member]: ...

    def read(self, member: Member) -> bytes: ...
