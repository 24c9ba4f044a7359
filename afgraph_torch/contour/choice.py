"""From the options to a boundary model."""

from ..presets import Options
from .backbone import make_backbone
from .model import DEEP_WEIGHTS, SHIPPED_WEIGHTS, BoundaryModel, FittedModel
from .object_model import OBJECT_WEIGHTS, ObjectModel

_WEIGHTS = {"contour": SHIPPED_WEIGHTS, "deep": DEEP_WEIGHTS, "objects": OBJECT_WEIGHTS}


def blank_model(options: Options) -> FittedModel:
    if options.adjacency == "contour":
        return BoundaryModel()
    kind = ObjectModel if options.adjacency == "objects" else BoundaryModel
    return kind(make_backbone(options))


def fitted_model(options: Options) -> FittedModel:
    if options.weights is None and options.has_own_backbone:
        raise ValueError("a backbone of your own needs its own weights, from `afgraph fit`")
    return blank_model(options).load(options.weights or _WEIGHTS[str(options.adjacency)])
