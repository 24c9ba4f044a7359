"""The built-in boundary models, by their names in the option `adjacency`."""

from .base import FittedModel
from .contour.model import ContourModel
from .deep.model import DeepModel
from .objects.model import ObjectModel

MODELS: dict[str, type[FittedModel]] = {
    "contour": ContourModel,
    "deep": DeepModel,
    "objects": ObjectModel,
}
