"""The classes of a labelled folder's objects: `classes/NAME.png`, with names in `classes.txt`."""

from pathlib import Path

import numpy as np

from ..io.label_maps import LABEL_SUFFIXES, read_label_maps


def classes_of_objects(root: Path, name: str, labels: np.ndarray) -> dict[int, str]:
    """Each object's is the value that most of its pixels have. Empty without such a folder."""
    if not (root / "classes").is_dir() or not (labels > 0).any():
        return {}
    paths = [root / "classes" / f"{name}{suffix}" for suffix in LABEL_SUFFIXES]
    if (path := next(filter(Path.is_file, paths), None)) is None:
        raise ValueError(f"{root / 'classes'} has no map of classes for {name}")
    values, listing = read_label_maps(path)[0], root / "classes.txt"
    if values.shape != labels.shape:
        raise ValueError(f"{path} is {values.shape}, but its mask is {labels.shape}")
    lines = listing.read_text("utf-8-sig").splitlines() if listing.is_file() else []
    names = {number: line.strip() for number, line in enumerate(lines) if line.strip()}
    keys = labels[labels > 0] << 32 | values[labels > 0].clip(0)
    keys, counts = np.unique(keys, return_counts=True)
    pairs = (divmod(key, 2**32) for key in keys[np.argsort(counts, kind="stable")].tolist())
    return {label: names.get(value, f"class {value}") for label, value in pairs}
