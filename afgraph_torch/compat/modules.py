"""Where the classes and functions that earlier releases pickled by name are today."""

from importlib import import_module
from typing import Any

OLD_PACKAGES = {"cells", "classes", "contour"}

# For each old module, the present ones in which to look for a name, in order.
OLD_MODULES = {
    "algorithm": ["compat.legacy"],
    "cells.batch": ["superpixels.batch"],
    "cells.container": ["superpixels.container"],
    "cells.tables": ["superpixels.cells"],
    "classes.model": ["regions.classes.model"],
    "cli": ["apps.cli"],
    "contour.backbone": ["models.backbones.backbone"],
    "contour.decoder": ["models.decoder"],
    "contour.deep_net": ["models.deep.network", "models.decoder"],
    "contour.edge_net": ["models.contour.network"],
    "contour.efficientnet": ["models.backbones.efficientnet"],
    "contour.layers": ["models.layers", "compat.legacy"],
    "contour.model": ["compat.legacy"],
    "contour.object_model": ["models.objects.model"],
    "contour.object_net": ["models.objects.network"],
    "embedding": ["api.embedding"],
    "graphs.scene": ["compat.legacy"],
    "hints": ["api.hints"],
    "models.objects.region_features": ["compat.legacy"],
    "model": ["api.model"],
    "partition.evidence": ["compat.legacy"],
    "partition.hierarchy": ["compat.legacy", "partition.trees"],
    "partition.tcut": ["compat.legacy"],
    "partition.things": ["compat.legacy"],
    "pooling": ["regions.pooling"],
    "region_graphs": ["regions.graphs"],
    "regions.finder.fitted": ["compat.legacy"],
    "superpixels.parallel.recipe": ["compat.legacy"],
    "released": ["compat.legacy"],
}


def resolve(old_module: str, name: str) -> Any:
    package = __name__.partition(".")[0]
    for module in () if name.startswith("__") else OLD_MODULES.get(old_module, ()):
        if hasattr(found := import_module(f"{package}.{module}"), name):
            return getattr(found, name)
    raise AttributeError(f"module '{package}.{old_module}' has no attribute {name!r}")
