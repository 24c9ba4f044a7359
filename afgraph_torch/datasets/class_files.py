"""The classes of a labelled folder's objects: `classes/NAME.png`, with names in `classes.txt`."""

from pathlib import Path

import numpy as np

from ..io.label_maps import LABEL_SUFFIXES
from ..io.sidecars import read_text


def class_map_of(root: Path, name: str) -> Path | None:
    """Find an image's map of classes. None if the data set has no folder of them."""
    if not (root / "classes").is_dir():
        return None
    paths = [root / "classes" / f"{name}{suffix}" for suffix in LABEL_SUFFIXES]
    if (path := next(filter(Path.is_file, paths), None)) is None:
        raise ValueError(f"{root / 'classes'} has no map of classes for {name}")
    return path


def read_class_names(root: Path) -> dict[int, str]:
    """Read `classes.txt`, whose first line names the value 0. Empty if there is none."""
    listing = root / "classes.txt"
    lines = read_text(str(listing)).splitlines() if listing.is_file() else []
    return {number: line.strip() for number, line in enumerate(lines) if line.strip()}


def name_classes(root: Path, labels: np.ndarray, values: np.ndarray) -> dict[int, str]:
    """Give each object the class that most of its pixels have in the map `values`."""
    names = read_class_names(root)
    keys = labels[labels > 0] << 32 | values[labels > 0].clip(0)
    keys, counts = np.unique(keys, return_counts=True)
    pairs = (divmod(key, 2**32) for key in keys[np.argsort(counts, kind="stable")].tolist())
    return {label: names.get(value, f"class {value}") for label, value in pairs}
