"""AF-graph unsupervised image segmentation (Zhang et al. 2021), as batched PyTorch."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .compat.hook import answer_to_old_names as _answer_to_old_names
from .version import __version__ as __version__

_answer_to_old_names()

if _TYPE_CHECKING:
    from . import datasets, graphs, metrics, transforms
    from .api.embedding import Embedding, Hierarchy
    from .api.model import AFGraph, segment
    from .linalg.batches import ConvergenceWarning
    from .regions.classes.model import SegmentClasses
    from .regions.finder.model import ObjectFinder
    from .regions.graphs import region_graph
    from .regions.linking.sequence import link_labels
    from .regions.pooling import paint_regions, pool_regions
    from .superpixels.container import Superpixels
    from .superpixels.single import felzenszwalb, mean_shift

__all__ = [
    "AFGraph",
    "ConvergenceWarning",
    "Embedding",
    "Hierarchy",
    "ObjectFinder",
    "SegmentClasses",
    "Superpixels",
    "datasets",
    "felzenszwalb",
    "graphs",
    "link_labels",
    "mean_shift",
    "metrics",
    "paint_regions",
    "pool_regions",
    "region_graph",
    "segment",
    "transforms",
]

# Names load at first use, so that `afgraph --help` need not wait for torch.
_HOMES = {
    "AFGraph": ".api.model",
    "ConvergenceWarning": ".linalg.batches",
    "Embedding": ".api.embedding",
    "Hierarchy": ".api.embedding",
    "ObjectFinder": ".regions.finder.model",
    "SegmentClasses": ".regions.classes.model",
    "Superpixels": ".superpixels.container",
    "felzenszwalb": ".superpixels.single",
    "link_labels": ".regions.linking.sequence",
    "mean_shift": ".superpixels.single",
    "paint_regions": ".regions.pooling",
    "pool_regions": ".regions.pooling",
    "region_graph": ".regions.graphs",
    "segment": ".api.model",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name not in _HOMES:
        return _import_module(f".{name}", __name__)
    globals()[name] = getattr(_import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
