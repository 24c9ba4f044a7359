"""The built-in exports. Each knows which flags ask for it."""

from ..context import RunContext
from ..options import RunOptions
from .classes import ClassMaps
from .coco import Coco, ProposalList
from .contact_sheet import ContactSheet
from .ctc import CellTrackingChallenge
from .fractions import ColouredClasses, Fractions
from .links import Links
from .measurements import Measurements
from .overlays import ContourMap, Overlay
from .polygons import Polygons
from .protocol import Export
from .report import ReviewReport
from .rois import ImagejRois
from .table import Table
from .tracks import Tracks

EXPORTS: tuple[type[Export], ...] = (
    Overlay,
    ContourMap,
    ContactSheet,
    ReviewReport,
    ProposalList,
    Links,
    ClassMaps,
    ColouredClasses,
    Measurements,
    Fractions,
    Table,
    Tracks,
    Polygons,
    Coco,
    ImagejRois,
    CellTrackingChallenge,
)


def requested_exports(options: RunOptions, run: RunContext) -> list[Export]:
    return [export for kind in EXPORTS for export in kind._requested(options, run)]
