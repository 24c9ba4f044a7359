"""Archives among a run's inputs: their images' names, and which rank takes which."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePosixPath
from typing import Protocol, TypeVar

from ..io.archives import is_parquet, list_members
from ..io.members import Member
from ..io.names import READABLE, SYSTEM_FOLDERS, UNREADABLE

_UNSAFE = re.compile(r'[\0-\x1f:*?"<>|]')


class _Placed(Protocol):
    @property
    def member(self) -> Member | None: ...


Item = TypeVar("Item", bound=_Placed)


def images_in(
    path: str, skipped: list[str], notes: list[str], hidden_folders: bool
) -> Iterator[tuple[Member, str, str]]:
    """Each image; its name as a safe relative path; and that name made unique in the archive.

    Args:
        skipped: gets the other members, and `notes` what `list_members` has to say.
        hidden_folders: whether to look in those too, as WebDataset does.
    """
    seen: Counter[str] = Counter()
    is_table = is_parquet(path)
    for member in list_members(path, notes):
        parts = [part for part in re.split(r"[/\\]", member.name) if part not in ("", ".")]
        parts = ["__" if not part.strip(". ") else _UNSAFE.sub("_", part) for part in parts]
        is_hidden = any(part[0] == "." for part in (parts[-1:] if hidden_folders else parts))
        if not parts or is_hidden or any(part in SYSTEM_FOLDERS for part in parts):
            continue
        name = "/".join(parts)
        if is_table or PurePosixPath(name).suffix.lower() in READABLE | UNREADABLE:
            seen[name] += 1
            yield member, name, name if seen[name] == 1 else f"{name}~{seen[name]}"
        else:
            skipped.append(f"{path}/{name}")


def in_archive_order(items: Iterable[Item]) -> list[Item]:
    """Files first; then each archive's members in its own order, the only quick one to read."""
    return sorted(items, key=lambda x: (x.member.archive, x.member.place) if x.member else ("", 0))


def share_of(items: Sequence[Item], rank: int, size: int) -> list[Item]:
    """Whole archives, the largest first, if there is one for every rank; otherwise turn about."""
    counts = Counter(each.member.archive for each in items if each.member)
    if len(counts) < size:
        return list(items[rank::size])
    loads, owners = [0] * size, {}
    for archive, count in counts.most_common():
        owners[archive] = loads.index(min(loads))
        loads[owners[archive]] += count
    files = [each for each in items if each.member is None][rank::size]
    return files + [each for each in items if each.member and owners[each.member.archive] == rank]
