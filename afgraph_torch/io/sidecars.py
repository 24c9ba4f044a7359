"""The files beside an image that say where it lies and which of its pixels count."""

import os
from typing import BinaryIO, NamedTuple

_LARGEST = 64_000_000  # bytes


class Sidecars(NamedTuple):
    """The paths of GDAL's `.aux.xml`, of a world file, and of GDAL's `.msk`."""

    notes: str | None = None
    world: str | None = None
    mask: str | None = None

    @property
    def paths(self) -> list[str]:
        return list(filter(None, self))


NO_SIDECARS = Sidecars()


class SourceFile(NamedTuple):
    """An open file, and what lies beside it."""

    file: BinaryIO
    sidecars: Sidecars = NO_SIDECARS


def find_sidecars(path: str | os.PathLike[str]) -> Sidecars:
    name = os.fspath(path)
    stem, suffix = os.path.splitext(name)
    kind = suffix[1:].lower()
    worlds = f"{kind[:1]}{kind[-1:]}w", f"{kind}w", "wld"
    return Sidecars(
        _first_there(name, "aux.xml"), _first_there(stem, *worlds), _first_there(name, "msk")
    )


def read_text(path: str) -> str:
    """Windows programs write these files in UTF-16 or in a code page too."""
    with open(path, "rb") as file:
        data = file.read(_LARGEST)
    try:
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _first_there(stem: str, *endings: str) -> str | None:
    paths = (f"{stem}.{each}" for ending in endings for each in (ending, ending.upper()))
    # `access` is the quicker to say no, which is the usual answer.
    return next((x for x in paths if os.access(x, os.F_OK) and os.path.isfile(x)), None)
