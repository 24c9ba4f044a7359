"""What a fit is asked for, and what each boundary model's recipe provides."""

from typing import Any, ClassVar, NamedTuple

from ..datasets.folder import SegmentationDataset
from ..presets import Options
from .trainer import Trainer


class FitRequest(NamedTuple):
    """The arguments of `afgraph fit`.

    Attributes:
        datasets: each with its kind of labels: "complete", "instances" or "classes".
        steps: of the edge network; None for the recipe's default.
        mirror: whether mirror images are learned from too.
        afresh: whether to start from random weights, even where the recipe could fine-tune.
        ranker_only: whether to fit just the ranker of proposals, and keep the other weights.
    """

    options: Options
    datasets: list[tuple[str, SegmentationDataset]]
    steps: int | None = None
    mirror: bool = True
    afresh: bool = False
    ranker_only: bool = False


class Recipe:
    """The stages of one model's fit.

    Attributes:
        flags: those of `afgraph fit` that it takes, of the ones that not every recipe does.
        learns_objects: whether a label marks an object, and not a region of a whole partition.
        options: of the pipeline that it is trained in.
        fine_tunes: whether it starts from fitted weights.
    """

    flags: ClassVar[tuple[str, ...]] = ()
    learns_objects: ClassVar[bool] = False
    fine_tunes = False

    def __init__(self, request: FitRequest) -> None:
        self.options = request.options

    @property
    def settings(self) -> dict[str, Any]:
        """What else must be the same for a stopped fit to be resumed."""
        raise NotImplementedError

    def run(self, trainer: Trainer[Any]) -> None:
        raise NotImplementedError
