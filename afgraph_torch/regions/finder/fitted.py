"""All that a fit gives, and its file."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...compat.hook import Restorable
from ...io.npz import read_archive, write_archive
from .scorer import ObjectScorer

FORMAT_VERSION = 2  # which adds the encoder. A finder without one is stored as version 1.

# The options that shape what a finder sees. It keeps them, as the defaults for its later use.
KEPT_OPTIONS = ("value_range", "bands", "transparency", "working_pixels", "weights")


class HeldOutScore(NamedTuple):
    """Objects that were found, invented and missed, each by a fit that left its fold out.

    Attributes:
        least_area: in pixels. Smaller false and missed objects are not counted.
    """

    found: int
    false: int
    missed: int
    least_area: int

    @property
    def f1(self) -> float:
        total = 2 * self.found + self.false + self.missed
        return 2 * self.found / total if total else float("nan")


@dataclass(frozen=True, eq=False)
class Fitted(Restorable):
    """It lives on the host, and holds only arrays and plain values.

    Attributes:
        options: the values of `KEPT_OPTIONS`, and the name of a pretrained `encoder` if it has one.
        network: a digest of the edge network that it was fitted with.
        encoder: the `kind` of the encoder that it was fitted with, or empty.
        examples: a digest of its examples and options, if a run fitted it.
        category_ids: those of its COCO examples' categories, by their names.
    """

    scorer: ObjectScorer
    class_names: tuple[str, ...]
    held_out: HeldOutScore
    options: dict[str, Any]
    network: str
    examples: str = ""
    category_ids: dict[str, int] = field(default_factory=dict)
    encoder: str = ""

    @property
    def identity(self) -> str:
        """The same for two fits on the same examples, even where their rounding differs."""
        if self.examples:
            return self.examples
        content = b"".join(each.tobytes() for each in self.arrays().values())
        return hashlib.sha256(content).hexdigest()[:16]

    def arrays(self) -> dict[str, np.ndarray]:
        about = {name: value for name, value in vars(self).items() if name != "scorer"}
        for name in ("category_ids", "encoder"):
            if not about.get(name):  # so that the identity of an earlier finder stays
                about.pop(name, None)
        text = json.dumps(about, default=os.path.abspath).encode()
        return self.scorer.arrays() | {"about": np.frombuffer(text, np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Fitted":
        about = json.loads(arrays["about"].tobytes())
        return cls(
            ObjectScorer.from_arrays(arrays),
            tuple(about["class_names"]),
            HeldOutScore(*about["held_out"]),
            {x: y for x, y in about["options"].items() if x in (*KEPT_OPTIONS, "encoder")},
            about["network"],
            about["examples"],
            about.get("category_ids", {}),
            about.get("encoder", ""),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        write_archive(path, FORMAT_VERSION if self.encoder else 1, self.arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Fitted":
        with read_archive(path, FORMAT_VERSION, "the file of an ObjectFinder") as archive:
            return cls.from_arrays(archive)
