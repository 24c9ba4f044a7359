"""Which files a run reads, and what each one's results are called."""

import codecs
import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

from ..io.archives import archive_stem
from ..io.mask_names import images_without_masks, is_by_product
from ..io.members import Member
from ..io.names import SYSTEM_FOLDERS, folded, is_meant_as_image, relative_names
from .folder import JOURNAL_FOLDER, RUN_FILE
from .options import RunOptions
from .shards import images_in

VIEWER_LOCK = ".afgraph-view.lock"  # it also marks the viewer's folder as no input

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")


class Source(NamedTuple):
    """A file's absolute path, and its path relative to the input that it was found under.

    Attributes:
        qualified: its path below the folder that all the inputs share, if they are several.
        clashes: whether another source has the same `relative`.
        member: its place in an archive, which then counts as a folder in `path`.
        shard: what that archive's results are called.
    """

    path: str
    relative: str
    qualified: str | None = None
    clashes: bool = False
    member: Member | None = None
    shard: str | None = None


class Found(NamedTuple):
    """A run's images, the other files in their folders, and the folders of their maps.

    Attributes:
        failures: the archives that could not be read to their ends, each with the cause.
        archives: for each archive's path, whether it was read to its end.
        notes: what the user should know of how the archives are read.
    """

    sources: list[Source]
    skipped: list[str]
    masks: Path | None
    failures: Sequence[str]
    archives: Mapping[str, bool]
    notes: Sequence[str]
    labels: Path | None = None

    def nothing_found(self, places: str) -> ValueError:
        """The error for a run without any image."""
        if self.failures:
            return ValueError("; ".join(self.failures))
        skipped = self.skipped
        others = f", only {len(skipped)} other files such as {skipped[0]}" if skipped else ""
        if packed := next(filter(archive_stem, skipped), None):
            suffix = packed[len(archive_stem(packed) or "") :]
            pattern = os.path.join(os.path.dirname(packed), f"*{suffix}")
            others += f". Archives are read when they are named, as {pattern}, or are in a --list"
        return ValueError(f"found no images in {places}{others}")


def find_sources(
    inputs: Sequence[Path],
    output: Path,
    options: RunOptions,
    example_masks: Collection[Path] = (),
) -> Found:
    """Find every image among `inputs` and the entries of the list, once each.

    A named file is taken whatever its extension; if it is missing, it fails in its turn. So does
    an image in a folder whose format cannot be read. The run's masks and labels are no images.
    """
    list_file, masks, pack = options.list_file, options.masks, options.pack
    for flag, maps in (("--masks", masks), ("--labels", options.labels)):
        if maps is not None and not maps.is_dir():
            raise ValueError(f"{flag} must name a folder, and {maps} is none")
    not_images = set(map(_absolute, example_masks))
    entries = read_list(list_file) if list_file else []
    named = [(x, PurePosixPath("" if x.is_dir() else x.name)) for x in map(_absolute, inputs)]
    found: dict[str, str] = {}
    skipped: list[str] = []
    archives: dict[str, str] = {}
    for given, name in (*named, *zip(entries, relative_names(entries), strict=True)):
        if archive_stem(given.name) and not given.is_dir():
            archives.setdefault(str(given), name.as_posix())
            continue
        paths: Iterable[Path] = [given]
        if given.is_dir():
            paths = _walk(given, output, masks, options.labels, skipped)
            paths = (x for x in paths if not (not_images and (x in not_images or is_by_product(x))))
        for path in paths:
            relative = name.joinpath(*path.relative_to(given).parts)
            found.setdefault(str(path), relative.as_posix() if relative.name else path.name)
    packed = _members(archives, skipped, pack)
    skipped = [path for path in dict.fromkeys(skipped) if path not in found]
    counts = Counter(found.values())
    qualified = relative_names(list(map(PurePath, found))) if len(inputs) + len(entries) > 1 else []
    sources = [
        Source(path, relative, str(name) if name else None, counts[relative] > 1)
        for (path, relative), name in zip_longest(found.items(), qualified)
    ]
    skipped = [path for path in skipped if path not in archives]
    if pack and sources and not packed.sources:
        raise ValueError("--pack is for the images of archives, and no input is one")
    sources += packed.sources
    return packed._replace(sources=sources, skipped=skipped, masks=masks, labels=options.labels)


def _members(archives: dict[str, str], skipped: list[str], pack: bool) -> Found:
    """The images of archives, given each one's relative name."""
    stems = [archive_stem(name) or name for name in archives.values()]
    counts, in_full = Counter(map(folded, stems)), relative_names(list(map(PurePath, archives)))
    sources, failures, notes, complete = [], [], list[str](), dict.fromkeys(archives, True)
    for path, stem, full in zip(archives, stems, in_full, strict=True):
        shard = stem if counts[folded(stem)] == 1 else full.as_posix()
        try:
            for member, name, unique in images_in(path, skipped, notes, hidden_folders=pack):
                sources.append(
                    Source(f"{path}/{unique}", f"{shard}/{name}", member=member, shard=shard)
                )
        except (ValueError, OSError) as error:
            failures.append(f"{path}: {error}")
            complete[path] = False
    return Found(sources, skipped, None, failures, complete, list(dict.fromkeys(notes)))


def read_list(path: Path) -> list[Path]:
    """The paths in a text file. A relative one is looked for beside the list, then from here."""
    entries = []
    for line in _decoded(path).replace("\r", "\n").split("\n"):
        text = line.strip().strip("\ufeff\x1a").strip()
        if len(text) > 1 and text[0] + text[-1] in _QUOTES:
            text = text[1:-1]
        if text:
            spellings = [text, text.replace("\\", "/")]
            spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
            if sys.getfilesystemencoding() == "ascii":  # a bare locale; the disk holds UTF-8
                spellings = [os.fsdecode(each.encode()) for each in spellings]
            places = [base / each for each in spellings for base in (path.parent, Path())]
            entries.append(_absolute(next(filter(os.path.exists, places), places[0])))
    return entries


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data:  # UTF-16 without a mark
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: not UTF-8 or UTF-16 text; save the list as UTF-8"
        ) from None
    if "\0" in text:
        raise ValueError(f"{path} is not a text file of paths, one a line")
    return text


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))


def _walk(
    folder: Path, output: Path, masks: Path | None, labels: Path | None, skipped: list[str]
) -> Iterator[Path]:
    """Go in sorted order and through links, but into no folder twice, and none of maps or results.

    Labels may lie beside their images, as Cellpose leaves them.
    """
    if masks is not None and folder.resolve() == masks.resolve():
        raise ValueError(f"{folder} holds both images and masks; give the masks their own folder")
    if folder.resolve() == output.resolve():
        raise ValueError(
            f"{folder} is both input and output; use a subfolder, such as {folder / 'out'}"
        )
    is_mixed = labels is not None and labels.resolve() == folder.resolve()
    seen, pending = (
        {x.resolve() for x in (output, masks, None if is_mixed else labels) if x},
        [folder],
    )
    while pending:
        current = pending.pop()
        if current.resolve() in seen:
            continue
        seen.add(current.resolve())
        try:
            with os.scandir(current) as listing:
                entries = {entry.name: entry.is_dir() for entry in listing}
        except OSError:
            yield current  # it fails in its turn, by name, and the rest goes on
            continue
        if (RUN_FILE in entries and JOURNAL_FOLDER in entries) or VIEWER_LOCK in entries:
            continue
        names = sorted(name for name in entries if name[0] != "." and name not in SYSTEM_FOLDERS)
        files = (current / name for name in names if not entries[name])
        for path in images_without_masks(current, list(files)) if is_mixed else files:
            if is_meant_as_image(path):
                yield path
            else:
                skipped.append(str(path))
        pending.extend(current / name for name in reversed(names) if entries[name])
