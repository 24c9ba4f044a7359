"""The recipe of each built-in boundary model, by its name in the option `adjacency`."""

from .contour.recipe import ContourRecipe
from .deep import DeepRecipe
from .objects.recipe import ObjectsRecipe
from .recipe import Recipe

RECIPES: dict[str, type[Recipe]] = {
    "contour": ContourRecipe,
    "deep": DeepRecipe,
    "objects": ObjectsRecipe,
}
