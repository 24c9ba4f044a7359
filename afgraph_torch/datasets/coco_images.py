"""Finding the images of a COCO file, whose names may be paths or URLs of another machine."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from ..engine.threads import lazy

_UPLOAD_PREFIX = re.compile(r"^([0-9a-f]{8}-|\d+__)")  # which Label Studio adds to a file's name


class ImageFolder:
    """A folder of images.

    Args:
        search: whether to look for a file's name in all subfolders too.
    """

    def __init__(self, root: Path, search: bool) -> None:
        self.root, self._search = root, search

    def find(self, file_name: str) -> Path | None:
        """The file that matches the longest end of `file_name`."""
        given = Path(file_name.replace("\\", "/"))
        tails = list(_tails(file_name))
        relative = [] if given.is_absolute() else [given]
        found = next(filter(_is_file, (self.root / each for each in (*relative, *tails))), None)
        for tail in tails if found is None and self._search else ():
            paths = [
                x for x in self._by_name[tail.name] if x.parts[-len(tail.parts) :] == tail.parts
            ]
            if len(paths) > 1:
                raise ValueError(
                    f"{file_name} may be {paths[0]} or {paths[1]}; name just one folder"
                )
            if paths:
                return paths[0]
        return found or (given if given.is_absolute() and _is_file(given) else None)

    @lazy
    def _by_name(self) -> dict[str, list[Path]]:
        paths = defaultdict(list)
        for path in sorted(self.root.rglob("*.*")):
            paths[path.name].append(path)
        return paths


def usual_folder(annotations: Path, file_names: list[str]) -> ImageFolder:
    """Beside the file, or where COCO's archives and CVAT put the images."""
    split, top = annotations.stem.rpartition("_")[2], annotations.absolute().parent
    above = top.parent
    roots = [top, top / "images", top / "data", above / split, above / "images" / split]
    folders = [ImageFolder(root, search=False) for root in (*roots, above / "images")]
    exact = (x for x in folders for name in file_names[:1] if _is_file(x.root / name))
    similar = (x for x in folders for name in file_names[:1] if x.find(name))
    return next(exact, None) or next(similar, folders[0])


def _tails(file_name: str) -> Iterator[Path]:
    """`a/b/c.png`, `b/c.png`, `c.png`: as written, then without a URL's or an upload's marks."""
    plain = unquote(file_name.rpartition("?d=")[2].partition("?")[0])
    for text, is_upload in ((file_name, False), (plain, False), (plain, True)):
        parts = [part for part in re.split(r"[/\\]", text) if part.strip(".") and part[-1] != ":"]
        if parts and is_upload:
            parts[-1] = _UPLOAD_PREFIX.sub("", parts[-1])
        yield from (Path(*parts[start:]) for start in range(len(parts)))


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # such as a URL that is too long for a name
        return False
