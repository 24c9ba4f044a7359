"""The built-in boundary models, by their names in the option `adjacency`."""

from ..presets import AdjacencyName
from .base import FittedModel
from .contour.model import ContourModel
from .deep.model import DeepModel
from .objects.model import ObjectModel

MODELS: dict[AdjacencyName, type[FittedModel]] = {
    "contour": ContourModel,
    "deep": DeepModel,
    "objects": ObjectModel,
}
