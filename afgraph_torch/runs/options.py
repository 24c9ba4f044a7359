"""The keywords of `segment_files`, checked. Importing this module does not import torch."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ..presets import check_choice, check_count, check_number
from ..regions.measure.names import FURTHER_PROPERTIES

FORMATS = ("png", "npy", "tif")
OVERLAYS = ("boundaries", "mean", "ucm")
LINKS = ("auto", "time", "z")

# An option, and another that it needs or cannot go with.
_NEEDS = (
    ("simplify", "polygons"), ("properties", "table"),
)  # fmt: skip
_CLASHES = (
    ("pack", "stack"), ("pack", "link"), ("k", "labels"), ("examples", "labels"),
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The flags of `afgraph segment` that are not options of the model."""

    list_file: Path | None = None
    level: int = 0
    axes: str | None = None
    masks: Path | None = None
    labels: Path | None = None
    corrections: Path | None = None

    k: tuple[int, ...] = ()
    format: str = "png"
    connected: bool = False
    min_size: int | None = None
    max_size: int | None = None
    exclude_border: bool = False
    pack: bool = False
    stack: bool = False
    link: str | None = None

    examples: tuple[Path, ...] = ()
    scribbles: tuple[Path, ...] = ()
    threshold: float | None = None
    images: Path | None = None
    void: Sequence[int] | None = None
    background: Sequence[int] | None = None
    binary_masks: str | None = None
    mask_files: str | None = None
    mask_values: str | None = None
    crowds: str | None = None
    coordinates: str | None = None

    overlay: tuple[str, ...] = ()
    contact_sheet: bool = False
    report: bool = False
    classes: Any = None
    coco: bool = False
    proposals: int | None = None
    polygons: bool = False
    simplify: float | None = None
    table: bool = False
    properties: tuple[str, ...] = ()
    pixel_size: tuple[float, float, str, float | None] | None = None
    rois: bool = False
    ctc: bool = False

    overwrite: bool = False
    cache: Path | None = None

    @classmethod
    def of(cls, keywords: Mapping[str, Any], has_areas: bool = False) -> "RunOptions":
        """Check and convert the keywords as users give them. None stands for the default.

        Args:
            has_areas: whether the run may measure areas without a keyword that says so, as one
                with a fitted classifier or with stored flags does.
        """
        given = {x: _CONVERTERS.get(x, _same)(y) for x, y in keywords.items() if _is_given(y)}
        for name, known in CHOICES.items():
            if name in given:
                check_choice(name, given[name], known)
        for name, other in _NEEDS:
            if name in given and other not in given:
                raise ValueError(f"{flag_of(name)} goes with {flag_of(other)}")
        if "pixel_size" in given and not (has_areas or {"table", "scribbles"} & {*given}):
            raise ValueError("--pixel-size goes with --table or --scribbles")
        for name, other in _CLASHES:
            if given.get(name) and given.get(other):
                raise ValueError(f"{flag_of(name)} does not go with {flag_of(other)}")
        if given.get("min_size", 0) > given.get("max_size", math.inf):
            raise ValueError("--min-size is above --max-size, which would leave nothing")
        if given.get("stack") and given.setdefault("format", "tif") != "tif":
            raise ValueError("--stack writes its labels as TIFF; leave out --format")
        given["list_file"] = given.pop("list", None)
        return cls(**given)


KEYWORDS = ("list", *(each.name for each in fields(RunOptions)[1:]))
EXPORT_FLAGS = KEYWORDS[KEYWORDS.index("overlay") : KEYWORDS.index("overwrite")]
CONVENTIONS = (
    "void",
    "background",
    "binary_masks",
    "mask_files",
    "mask_values",
    "crowds",
    "coordinates",
)
CHOICES: dict[str, tuple[str, ...]] = {
    "format": FORMATS,
    "link": LINKS,
    "binary_masks": ("split", "whole"),
    "mask_files": ("objects", "annotators"),
    "mask_values": ("objects", "classes"),
    "crowds": ("objects", "void"),
    "coordinates": ("upright", "stored"),
}


def flag_of(name: str) -> str:
    return "-k" if name == "k" else f"--{name.replace('_', '-')}"


def as_paths(given: Any) -> tuple[Path, ...]:
    """Take one path or several."""
    is_one = isinstance(given, str | os.PathLike) or not isinstance(given, Iterable)
    paths = [given] if is_one else list(given)
    if not all(isinstance(each, str | os.PathLike) for each in paths):
        raise TypeError(
            f"expected a path or a list of paths, got {type(given).__name__}; "
            "for images in memory, use segment()"
        )
    return tuple(Path(each).expanduser() for each in paths)


def parse_pixel_size(text: str) -> tuple[float, float, str, float | None]:
    """Read a width, a height, a unit that may be empty, and perhaps a depth."""
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    found = re.fullmatch(rf"({number}(?:,{number}){{0,2}}) ?([^\W\d]*)", text.strip())
    sides = list(map(float, found[1].split(","))) if found else [0]
    if not found or not all(0 < side < math.inf for side in sides):
        raise ValueError(
            f"expected a size above 0 and its unit, such as 0.25um or 0.5,0.8mm; got {text!r}"
        )
    return sides[0], sides[:2][-1], found[2], sides[2] if len(sides) == 3 else None


def _is_given(value: Any) -> bool:
    return not (value is None or value is False or (isinstance(value, list | tuple) and not value))


def _same(value: Any) -> Any:
    return value


def _several(given: Any) -> list[Any]:
    if isinstance(given, str):
        return [part.strip() for part in given.split(",")]
    return list(given) if isinstance(given, Iterable) else [given]


def _some_of(name: str, known: Sequence[str], given: Any) -> tuple[str, ...]:
    for each in (chosen := _several(given)):
        check_choice(name, each, known)
    return tuple(each for each in known if each in chosen)


def _axes(text: str) -> str:
    from ..io.axes import parse_axes  # it imports NumPy

    parse_axes(text)
    return text.upper()


_CONVERTERS = {
    **dict.fromkeys(
        ("list", "masks", "labels", "corrections", "images", "cache"), lambda x: as_paths([x])[0]
    ),
    **dict.fromkeys(("void", "background"), lambda x: tuple(map(int, _several(x)))),
    "level": lambda x: check_count("--level", x, 0),
    "axes": _axes,
    "k": lambda x: tuple(sorted({check_count("k", each) for each in _several(x)})),
    "min_size": lambda x: check_count("--min-size", x),
    "max_size": lambda x: check_count("--max-size", x),
    "link": lambda x: "auto" if x is True else x,
    "examples": as_paths,
    "scribbles": as_paths,
    "overlay": lambda x: _some_of("overlay", OVERLAYS, x),
    "proposals": lambda x: check_count("--proposals", x),
    "simplify": lambda x: check_number("--simplify", x, zero=True),
    "properties": lambda x: _some_of("property", FURTHER_PROPERTIES, x),
    "pixel_size": lambda x: parse_pixel_size(",".join(map(str, _several(x)))),
}
