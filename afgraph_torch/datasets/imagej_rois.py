"""The regions of interest (ROIs) that ImageJ's ROI Manager saves, as polygons in pixels."""

import zipfile
from collections import Counter
from functools import reduce
from itertools import pairwise
from pathlib import Path

import numpy as np
import shapely
from roifile import ROI_SUBTYPE, ROI_TYPE, ImagejRoi
from shapely import affinity

from ..io.imagej_rois import CLOSE, MOVE
from ..io.members import MAX_MEMBER_BYTES
from ..io.quiet import quietly
from ..io.raster import Origin
from ..regions.finder.examples import DEFAULT_CLASS
from .geojson_features import AREA_CLASS, Features, Plane

_AREAS = (ROI_TYPE.POLYGON, ROI_TYPE.RECT, ROI_TYPE.OVAL, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED)
_DRAWINGS = (ROI_SUBTYPE.TEXT, ROI_SUBTYPE.IMAGE)
_CURVE_POINTS = 8


def read_rois(path: Path, size: tuple[int, int], origin: Origin) -> Features:
    """Read a `.roi` file or a zip of them, for a raster of `size` or a level of its pyramid."""
    try:
        with quietly():
            rois = list(map(ImagejRoi.frombytes, _contents(path)))
            areas = [x for x in rois if x.roitype in _AREAS and x.subtype not in _DRAWINGS]
            polygons = np.array([_polygon(each) for each in areas], object)
    except Exception as error:  # the decoders share no base class for damaged data
        raise ValueError(f"{path} does not hold ImageJ's ROIs: {error}") from None
    if not areas:
        raise ValueError(f"{path} holds no ROI with an area; draw the outline of each example")
    polygons = shapely.transform(polygons, lambda points: points / origin.downsample)
    inside = shapely.intersects(polygons, shapely.box(0, 0, size[1], size[0]))
    if not inside.any():
        raise ValueError(f"no ROI of {path} lies on the image; check that they belong together")
    skipped = {"a line or points": len(rois) - len(areas), "outside the image": (~inside).sum()}
    kept = [each for each, is_inside in zip(areas, inside, strict=True) if is_inside]
    planes = [
        Plane(max(x.z_position - 1, 0), max(x.t_position - 1, 0), max(x.position - 1, 0))
        for x in kept
    ]
    counts = +Counter({reason: int(count) for reason, count in skipped.items()})
    return Features(polygons[inside], list(map(_class_of, kept)), planes, counts)


def _contents(path: Path) -> list[bytes]:
    if path.suffix.lower() == ".roi":
        return [path.read_bytes()]
    with zipfile.ZipFile(path) as archive:
        entries = [x for x in archive.infolist() if x.filename.lower().endswith(".roi")]
        if sum(each.file_size for each in entries) > MAX_MEMBER_BYTES:
            raise ValueError(f"it unpacks to over {MAX_MEMBER_BYTES:,} bytes")
        return [archive.read(x) for x in entries if not Path(x.filename).name.startswith("._")]


def _class_of(roi: ImagejRoi) -> str:
    """Most ROIs are named by their place, so a name counts only if it marks a labelled area."""
    if roi.name.strip().lower().rstrip("-0123456789") == AREA_CLASS:
        return AREA_CLASS
    properties = dict(line.partition(": ")[::2] for line in roi.props.splitlines())
    return str(properties.get("class") or (f"group {roi.group}" if roi.group else DEFAULT_CLASS))


def _polygon(roi: ImagejRoi) -> shapely.Geometry:
    if roi.multi_coordinates is not None:  # a composite, which is filled by the even-odd rule
        return reduce(shapely.symmetric_difference, map(_filled, _rings(roi.multi_coordinates)))
    if roi.roitype not in (ROI_TYPE.RECT, ROI_TYPE.OVAL):
        return _filled(np.asarray(roi.coordinates(), float))
    whole = roi.left, roi.top, roi.right - roi.left, roi.bottom - roi.top
    exact = roi.xd, roi.yd, roi.widthd, roi.heightd
    left, top, width, height = exact if roi.subpixelrect else whole
    if roi.roitype == ROI_TYPE.RECT:
        return shapely.box(left, top, left + width, top + height)
    disc = shapely.Point(left + width / 2, top + height / 2).buffer(0.5, quad_segs=32)
    return affinity.scale(disc, width, height)


def _filled(points: np.ndarray) -> shapely.Geometry:
    if len(points) < 3:
        return shapely.Polygon()
    return shapely.make_valid(shapely.Polygon(points), method="structure", keep_collapsed=False)


def _rings(path: np.ndarray) -> list[np.ndarray]:
    """Flatten a path of Java's 2D graphics. roifile's own function refuses curves."""
    rings: list[list[np.ndarray]] = []
    place, shares = 0, np.linspace(0, 1, _CURVE_POINTS + 1)[1:, None]
    while place < len(path):
        step = int(path[place])
        count = {MOVE: 1, CLOSE: 0}.get(step, step)
        points = list(path[place + 1 : place + 1 + 2 * count].astype(float).reshape(-1, 2))
        place += 1 + 2 * count
        if step == MOVE:
            rings.append(points)
        elif count == 1:
            rings[-1] += points
        elif count:
            points.insert(0, rings[-1][-1])
            while len(points) > 1:  # de Casteljau's algorithm
                points = [a + shares * (b - a) for a, b in pairwise(points)]
            rings[-1] += list(points[0])
    return [np.array(ring) for ring in rings]
