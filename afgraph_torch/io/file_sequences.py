"""How the files of one folder form sequences, by the numbers and words in their names.

Channels, wells and stage positions each get a sequence of their own, and are never linked as time.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

_TIME = {"t", "tp", "time", "timepoint", "frame", "day", "cycle", "sk"}
_DEPTH = {"z", "slice", "plane"}
_SERIES = {
    "ch", "chan", "channel", "wave", "wavelength", "well", "site", "pos", "position", "fov",
    "field", "xy", "tile", "series", "scene",
}  # fmt: skip
_CHANNEL_LETTERS, _POSITION_LETTERS = {"c", "w"}, {"s", "p", "f", "m", "r"}
_FEW_CHANNELS, _WELL_COLUMNS = 8, 24
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "d": 86_400}

_UNIT = rf"(?: ?({'|'.join(_SECONDS)})(?![a-z\d]))?"
_WHOLE = re.compile(rf"(\d+){_UNIT}")
_DECIMAL = re.compile(rf"((?<!\d[.,])\d+[.,]\d+(?![.,]?\d)|\d+){_UNIT}")
_WELL = re.compile(r"(?<![A-Za-z\d])[A-P](\d\d?)(?![\da-z])")
_DYE = re.compile(
    r"(?<![a-z])(dapi|hoechst|e?[gyrcb]fp|fitc|tritc|cy[357]|mcherry|brightfield|bf|dic|phase)(?![a-z])"
)


class Series(NamedTuple):
    """Files that are linked with each other.

    Attributes:
        members: their places among the folder's names, in the order of linking.
        pattern: their name, with # for each number that changes.
        axes: the lengths of "T" and "Z", or of one of them.
        is_ambiguous: whether several numbers change, of which nothing is known.
    """

    members: list[int]
    pattern: str
    axes: dict[str, int]
    is_ambiguous: bool


class _Name(NamedTuple):
    """A name, as the `texts` around its `numbers`. Each number has the word before it."""

    place: int
    texts: tuple[str, ...]
    numbers: tuple[float, ...]
    words: tuple[str, ...]
    spelled: tuple[str, ...]


def is_time_point(folder: str) -> bool:
    """Whether a folder is named as one time of a sequence, such as `TimePoint_3` or `24h`."""
    return _parsed(0, folder, _DECIMAL).words in [(word,) for word in _TIME]


def split_into_series(stems: Sequence[str], is_forced: bool = False) -> list[Series]:
    """Sort the names of a folder's files, without their suffixes, into sequences.

    Args:
        is_forced: whether the user has named the axis, so that files which would each be alone
            are one sequence.
    """
    names = [_parsed(place, stem, _DECIMAL) for place, stem in enumerate(stems)]
    if len({(x.texts, x.numbers) for x in names}) < len({(x.texts, x.spelled) for x in names}):
        names = [_parsed(place, stem, _WHOLE) for place, stem in enumerate(stems)]  # 1.1 and 1.10
    columns = [int(number) for stem in stems for number in _WELL.findall(stem)]
    has_wells = all(0 < column <= _WELL_COLUMNS for column in columns)

    def marks(name: _Name) -> Hashable:
        wells = [x[0] for x in _WELL.finditer(stems[name.place])] if has_wells else []
        named = [pair for pair in zip(name.words, name.numbers, strict=True) if pair[0] in _SERIES]
        return *wells, *named, *_DYE.findall(stems[name.place].lower())

    groups = [z for x in _grouped(names, marks) for y in _by_text(x) for z in _by_numbers(y)]
    if is_forced and len(groups) == len(names):
        groups = [names]
    return list(map(_series, groups))


def _parsed(place: int, stem: str, number: re.Pattern[str]) -> _Name:
    parts = number.split(stem)
    texts, digits, units = parts[::3], parts[1::3], parts[2::3]
    pairs = list(zip(digits, units, strict=True))
    numbers = [float(x.replace(",", ".")) * _SECONDS[y] if y else _number(x) for x, y in pairs]
    before = [re.findall(r"([A-Z]?[a-z]*|[A-Z]+)[-_ =]?$", text)[0].lower() for text in texts[:-1]]
    words = [
        "time" if unit else word.replace("point", "time")
        for word, unit in zip(before, units, strict=True)
    ]
    return _Name(
        place, tuple(texts), tuple(numbers), tuple(words), tuple(x + (y or "") for x, y in pairs)
    )


def _number(digits: str) -> float:
    return int(digits) if digits.isdecimal() else float(digits.replace(",", "."))


def _grouped(names: Iterable[_Name], key: Callable[[_Name], Hashable]) -> list[list[_Name]]:
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return list(groups.values())


def _by_text(names: list[_Name]) -> list[list[_Name]]:
    """Names of different words are series of their own if they count through the same numbers."""
    groups = _grouped(names, lambda name: name.texts)
    shared = Counter(x.numbers for group in groups if len(group) > 1 for x in group if x.numbers)
    return groups if max(shared.values(), default=0) > 1 else [names]


def _changing(names: list[_Name]) -> list[int]:
    """List which numbers change among names of the same words. Empty if their words differ."""
    if len({name.texts for name in names}) > 1:
        return []
    return [
        n for n, own in enumerate(zip(*(x.numbers for x in names), strict=True)) if len({*own}) > 1
    ]


def _by_numbers(names: list[_Name]) -> list[list[_Name]]:
    """Split by a number that counts channels or positions, as the c of `t3_c1` does."""
    changing, words = _changing(names), names[0].words
    along = [n for n in changing if words[n] in _TIME | _DEPTH]
    repeats = len({tuple(x.numbers[n] for n in along) for x in names}) < len(names)

    def is_series(column: int) -> bool:
        if (
            words[column] in _CHANNEL_LETTERS
            and len({x.numbers[column] for x in names}) <= _FEW_CHANNELS
        ):
            return True
        return words[column] in _CHANNEL_LETTERS | _POSITION_LETTERS and len(changing) > 1

    others = [n for n in changing if n not in along]
    apart = [n for n in others if is_series(n)] or (others if along and repeats else [])
    if not apart:
        return [names]
    groups = _grouped(names, lambda name: name.numbers[apart[0]])
    return [part for group in groups for part in _by_numbers(group)]


def _series(names: list[_Name]) -> Series:
    changing, first = _changing(names), names[0]
    times, depths = ([n for n in changing if first.words[n] in own] for own in (_TIME, _DEPTH))
    lengths = [len({tuple(x.numbers[n] for n in own) for x in names}) for own in (times, depths)]
    axes = {"Z" if depths and depths == changing else "T": len(names)}
    if times and depths and lengths[0] * lengths[1] == len(names):
        axes = dict(zip("TZ", lengths, strict=True))
    leading = times if len(axes) == 2 else []

    def order(name: _Name) -> tuple[object, ...]:
        """Make a key that sorts names as people count, so that `t2` comes before `t10`."""
        pairs = zip(map(str.lower, name.texts), (*name.numbers, -1), strict=True)
        return *(name.numbers[n] for n in leading), *pairs, name.spelled

    first = min(names, key=order)
    spelled = ["#" if n in changing else each for n, each in enumerate(first.spelled)]
    pattern = "".join(map("".join, zip(first.texts, (*spelled, ""), strict=True)))
    if len(names) > 1 and not changing:
        pattern = f"{pattern} and others"
    is_ambiguous = len(axes) == 1 and len(changing) > 1
    return Series([x.place for x in sorted(names, key=order)], pattern, axes, is_ambiguous)
