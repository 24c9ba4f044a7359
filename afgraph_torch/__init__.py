"""AF-graph unsupervised image segmentation (Zhang et al. 2021), as batched PyTorch."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .compat.hook import answer_to_old_names as _answer_to_old_names
from .version import __version__ as __version__

_answer_to_old_names()

if _TYPE_CHECKING:
    from . import datasets, graphs, metrics, transforms
    from .api.embedding import Embedding, Hierarchy
    from .api.fusion_graph import FusionGraph
    from .api.model import AFGraph, segment
    from .api.proposals import Proposals
    from .io.raster import Georeference
    from .linalg.batches import ConvergenceWarning
    from .regions.classes.model import SegmentClasses
    from .regions.finder.model import ObjectFinder, Objects
    from .regions.graphs import RegionGraph, region_graph
    from .regions.label_maps import (
        clean_labels,
        draw_overlay,
        read_georeference,
        read_labels,
        write_labels,
    )
    from .regions.linking.sequence import LinkedLabels, link_labels
    from .regions.measure.table import measure_regions
    from .regions.measure.tracks import measure_tracks
    from .regions.outlines.coco import CocoAnnotation, coco_annotations
    from .regions.outlines.polygons import region_polygons
    from .regions.pooling import paint_regions, pool_regions
    from .regions.scribbles.model import PixelClassifier
    from .runs.api import segment_files
    from .runs.context import Item, ItemSequence, RunContext
    from .runs.exports.protocol import Export
    from .runs.records import Record
    from .runs.result import Run
    from .superpixels.container import Superpixels
    from .superpixels.single import felzenszwalb, mean_shift

__all__ = [
    "AFGraph",
    "CocoAnnotation",
    "ConvergenceWarning",
    "Embedding",
    "Export",
    "FusionGraph",
    "Georeference",
    "Hierarchy",
    "Item",
    "ItemSequence",
    "LinkedLabels",
    "ObjectFinder",
    "Objects",
    "PixelClassifier",
    "Proposals",
    "Record",
    "RegionGraph",
    "Run",
    "RunContext",
    "SegmentClasses",
    "Superpixels",
    "clean_labels",
    "coco_annotations",
    "datasets",
    "draw_overlay",
    "felzenszwalb",
    "graphs",
    "link_labels",
    "mean_shift",
    "measure_regions",
    "measure_tracks",
    "metrics",
    "paint_regions",
    "pool_regions",
    "read_georeference",
    "read_labels",
    "region_graph",
    "region_polygons",
    "segment",
    "segment_files",
    "transforms",
    "write_labels",
]

# Names load at first use, so that `afgraph --help` need not wait for torch.
_HOMES = {
    "AFGraph": ".api.model",
    "CocoAnnotation": ".regions.outlines.coco",
    "ConvergenceWarning": ".linalg.batches",
    "Embedding": ".api.embedding",
    "Export": ".runs.exports.protocol",
    "FusionGraph": ".api.fusion_graph",
    "Georeference": ".io.raster",
    "Hierarchy": ".api.embedding",
    "Item": ".runs.context",
    "ItemSequence": ".runs.context",
    "LinkedLabels": ".regions.linking.sequence",
    "ObjectFinder": ".regions.finder.model",
    "Objects": ".regions.finder.model",
    "PixelClassifier": ".regions.scribbles.model",
    "Proposals": ".api.proposals",
    "Record": ".runs.records",
    "RegionGraph": ".regions.graphs",
    "Run": ".runs.result",
    "RunContext": ".runs.context",
    "SegmentClasses": ".regions.classes.model",
    "Superpixels": ".superpixels.container",
    "clean_labels": ".regions.label_maps",
    "coco_annotations": ".regions.outlines.coco",
    "draw_overlay": ".regions.label_maps",
    "felzenszwalb": ".superpixels.single",
    "link_labels": ".regions.linking.sequence",
    "mean_shift": ".superpixels.single",
    "measure_regions": ".regions.measure.table",
    "measure_tracks": ".regions.measure.tracks",
    "paint_regions": ".regions.pooling",
    "pool_regions": ".regions.pooling",
    "read_georeference": ".regions.label_maps",
    "read_labels": ".regions.label_maps",
    "region_graph": ".regions.graphs",
    "region_polygons": ".regions.outlines.polygons",
    "segment": ".api.model",
    "segment_files": ".runs.api",
    "write_labels": ".regions.label_maps",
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
