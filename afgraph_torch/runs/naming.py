"""What each input's results are called. A name is never given to two inputs, in any run."""

import hashlib
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import count
from pathlib import PurePath, PurePosixPath

from ..io.archives import archive_stem
from ..io.names import folded
from .sources import Source

# File systems allow 255 bytes a name and, on macOS, 1,024 a path. Suffixes need some of them.
_MAX_NAME_BYTES, _MAX_PATH_BYTES = 240, 720


def result_names(sources: Sequence[Source], taken: Mapping[str, str]) -> list[str]:
    """`a/b` for `a/b.jpg`; `a/b.jpg` if that would clash; then `a/b.jpg~2`.

    Args:
        taken: the names of earlier runs, by path. They are kept, and never given to another file.
    """
    stems = [_shortened(str(PurePosixPath(x.relative).with_suffix(""))) for x in sources]
    wanted, used, names = Counter(map(folded, stems)), set(map(folded, taken.values())), []
    for source, stem in zip(sources, stems, strict=True):
        name = taken.get(source.path)
        if name is None:
            clashes = wanted[folded(stem)] > 1 or folded(stem) in used
            name, number = _shortened(source.relative) if clashes else stem, 1
            while folded(name) in used or (clashes and folded(name) in wanted):
                number += 1
                name = _shortened(f"{source.relative}~{number}")
            used.add(folded(name))
        names.append(name)
    return names


def shard_names(wanted: Mapping[str, str], taken: Collection[tuple[str, str]]) -> dict[str, str]:
    """Name the folder of results and the pack of each archive, by its path.

    Args:
        wanted: each archive's name in a new output folder.
        taken: the path and the name of each archive of earlier runs.
    """
    owners = defaultdict(set)
    for archive, name in taken:
        owners[folded(name)].add(archive)
    names = {x: name for x, name in taken if x in wanted and owners[folded(name)] == {x}}
    used = set(owners)
    for archive in (each for each in wanted if each not in names):
        choices = _shard_choices(PurePath(archive), wanted[archive])
        names[archive] = next(name for name in choices if folded(name) not in used)
        used.add(folded(names[archive]))
    return names


def _shard_choices(archive: PurePath, wanted: str) -> Iterator[str]:
    """List an archive's possible names. For `val/000.tar` they are `000`, `val/000` and `000~2`."""
    yield wanted
    if archive.parent.name:
        yield f"{archive.parent.name}/{archive_stem(archive.name) or archive.name}"
    yield from (f"{wanted}~{number}" for number in count(2))


def _shortened(name: str) -> str:
    """A name that is too long for a file system keeps its start, and ends in a hash of itself."""
    parts = [_cut(part, _MAX_NAME_BYTES) for part in name.split("/")]
    if len(os.fsencode("/".join(parts))) <= _MAX_PATH_BYTES:
        return "/".join(parts)
    return "/".join([parts[0], _cut("_".join(parts[1:-1]), _MAX_NAME_BYTES // 2), parts[-1]])


def _cut(part: str, limit: int) -> str:
    data = os.fsencode(part)
    if len(data) <= limit:
        return part
    digest = hashlib.sha256(data).hexdigest()[:16]
    return f"{data[: limit - len(digest) - 1].decode(errors='ignore')}~{digest}"
