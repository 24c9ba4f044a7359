"""All that a fit gives, and its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...compat.hook import Restorable, old_names
from ..learners import LearnedState, decoded_about, encoded_about
from .scorer import ObjectScorer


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
class FinderState(Restorable, LearnedState):
    """A fitted finder.

    Attributes:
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

    noun = "finder"
    description = "the file of an ObjectFinder"
    latest_version = 2  # which adds the encoder

    @property
    def version(self) -> int:
        return self.latest_version if self.encoder else 1

    def arrays(self) -> dict[str, np.ndarray]:
        about = {name: value for name, value in vars(self).items() if name != "scorer"}
        for name in ("category_ids", "encoder"):
            if not about.get(name):  # so that the identity of an earlier finder stays
                about.pop(name, None)
        return self.scorer.arrays() | encoded_about(about)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "FinderState":
        about = decoded_about(arrays)
        return cls(
            ObjectScorer.from_arrays(arrays),
            tuple(about["class_names"]),
            HeldOutScore(*about["held_out"]),
            about["options"],
            about["network"],
            about["examples"],
            about.get("category_ids", {}),
            about.get("encoder", ""),
        )


__getattr__ = old_names(__name__)
