"""The size of a TIFF's pixels, the spacing of its frames, and the meaning of its values."""

import html
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from tifffile import RESUNIT

from .raster import PixelSize, Spacing, is_from_a_camera
from .units import length_ratio

Length = tuple[Any, str]  # a number as the file has it, and its unit

RESOLUTION_UNITS = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm"}

_BAD_METADATA = (ValueError, TypeError, KeyError, IndexError, AttributeError, ZeroDivisionError)
_MICRON = "micron"  # as ImageJ spells it


class _Stated(NamedTuple):
    """What one kind of metadata says. A `width` of 0 says that the image has no scale."""

    width: Length | None = None
    height: Length | None = None
    depth: Length | None = None
    interval: tuple[Any, str] | None = None


def pixel_size(tiff: Any, page: Any, series: int = 0) -> PixelSize | None:
    """Read the pixel size from a microscope's metadata, or else from the resolution tags.

    Args:
        page: the image's own, and `series` its number in the file.
    """
    stated = _stated(tiff, page, series)
    with suppress(*_BAD_METADATA):
        if stated.width is None:
            size = _from_resolution(tiff, page)
        else:
            lengths = stated.width, stated.height or stated.width
            width, height = (_in_unit(each, _MICRON) or 0 for each in lengths)
            size = PixelSize(1 / width, 1 / height, _MICRON)
        if size and all(0 < each < math.inf for each in size[:2]) and size != (1, 1, ""):
            return size
    return None


def stack_spacing(tiff: Any, page: Any, series: int) -> Spacing:
    """Read the step between slices, in the unit of the pixel size, and that between frames."""
    stated, size = _stated(tiff, page, series), pixel_size(tiff, page, series)
    unit = size.unit if size else _MICRON if tiff.is_ome else ""
    interval, time_unit = stated.interval or (0, "s")
    return Spacing(stated.depth and _in_unit(stated.depth, unit), _positive(interval), time_unit)


def _positive(number: Any) -> float | None:
    with suppress(*_BAD_METADATA):
        if 0 < (value := abs(float(np.ravel(number)[0]))) < math.inf:
            return value
    return None


def _in_unit(length: Length, unit: str) -> float | None:
    value, ratio = _positive(length[0]), length_ratio(length[1], unit)
    return value * ratio if value and ratio else None


def _from_resolution(tiff: Any, page: Any) -> PixelSize | None:
    """ImageJ keeps its scale in the resolution tags, and its units in the description."""
    exif = page.tags.valueof("ExifTag") or {}
    if "XResolution" not in page.tags or is_from_a_camera(exif):
        return None
    (across, down), described = page.resolution, tiff.imagej_metadata or {}
    tagged = RESOLUTION_UNITS.get(page.resolutionunit, "")
    unit = str(described.get("unit") or tagged)
    if (tagged, unit) == ("cm", "um"):  # Micro-Manager writes this pair, and ImageJ converts it
        across, down = across / 1e4, down / 1e4
    ratio = length_ratio(str(described.get("yunit") or unit), unit)
    return PixelSize(across, down / ratio, unit) if ratio else None


def _stated(tiff: Any, page: Any, series: int) -> _Stated:
    """Take each fact from the first kind of metadata that has it."""
    found = []
    for kind, read in _READERS.items():
        with suppress(*_BAD_METADATA):
            if getattr(tiff, f"is_{kind}"):
                found.append(read(tiff, page, series))
    found.append(_aperio(page))
    in_plane = next((each[:2] for each in found if each.width), (None, None))
    depth = next((each.depth for each in found if each.depth), None)
    return _Stated(*in_plane, depth, next((x.interval for x in found if x.interval), None))


def _ome(tiff: Any, _page: Any, series: int) -> _Stated:
    elements = re.findall(r"<(?:\w+:)?Pixels\b[^>]*", tiff.ome_metadata)
    pairs = re.findall(r"""(\w+)\s*=\s*["']([^"']*)""", elements[min(series, len(elements) - 1)])
    stated = {name: html.unescape(value) for name, value in pairs}

    def quantity(name: str, default_unit: str) -> Length | None:
        return (stated[name], stated.get(f"{name}Unit", default_unit)) if name in stated else None

    width, height, depth = (quantity(f"PhysicalSize{axis}", _MICRON) for axis in "XYZ")
    return _Stated(width or height, height, depth, quantity("TimeIncrement", "s"))


def _imagej(tiff: Any, _page: Any, _series: int) -> _Stated:
    stated = tiff.imagej_metadata
    unit = str(stated.get("zunit") or stated.get("unit", ""))
    # ImageJ leaves out a spacing of 1.
    depth = stated.get("spacing", 1 if unit and stated.get("slices", 1) > 1 else None)
    interval = stated.get("finterval")
    return _Stated(
        depth=(depth, unit) if depth else None,
        interval=(interval, str(stated.get("tunit", "s"))) if interval else None,
    )


def _aperio(page: Any) -> _Stated:
    found = re.search(r"\|MPP = ([\d.]+)", page.description)
    return _Stated((found[1], _MICRON) if found else None)


def _fei(tiff: Any, _page: Any, _series: int) -> _Stated:
    sections = (tiff.fei_metadata.get(name, {}) for name in ("Scan", "EScan", "IScan"))
    scan = next((each for each in sections if "PixelWidth" in each), {"PixelWidth": 0})
    return _Stated((scan["PixelWidth"], "m"), (scan.get("PixelHeight", scan["PixelWidth"]), "m"))


def _zeiss_sem(tiff: Any, page: Any, _series: int) -> _Stated:
    """`AP_PIXEL_SIZE` is that of the screen, which has another width than most stored images."""
    stated = tiff.sem_metadata
    if "ap_image_pixel_size" in stated:
        return _Stated(stated["ap_image_pixel_size"][1:3])
    if "ap_width" in stated:
        _, width, unit = stated["ap_width"]
        return _Stated((width / page.imagewidth, unit))
    return _Stated(stated.get("ap_pixel_size", ("", 0, "m"))[1:3])


def _zeiss_lsm(tiff: Any, _page: Any, _series: int) -> _Stated:
    stated = tiff.lsm_metadata
    width, height, depth = ((stated[f"VoxelSize{axis}"], "m") for axis in "XYZ")
    return _Stated(width, height, depth, (stated.get("TimeIntervall", 0), "s"))


def _metamorph_stack(tiff: Any, _page: Any, _series: int) -> _Stated:
    stated = tiff.stk_metadata
    if "XCalibration" not in stated:
        return _Stated()
    if not stated.get("SpatialCalibration", True):
        return _Stated((0, _MICRON))
    unit = stated.get("CalibrationUnits", "").strip("\0")
    sides = stated["XCalibration"], stated.get("YCalibration", stated["XCalibration"])
    return _Stated((sides[0], unit), (sides[1], unit), (stated.get("ZDistance", 0), _MICRON))


def _metamorph_series(tiff: Any, _page: Any, _series: int) -> _Stated:
    plane = tiff.metaseries_metadata["PlaneInfo"]
    if not plane.get("spatial-calibration-state", True):
        return _Stated((0, _MICRON))
    unit = plane.get("spatial-calibration-units", "")
    return _Stated((plane["spatial-calibration-x"], unit), (plane["spatial-calibration-y"], unit))


def _micro_manager(tiff: Any, page: Any, _series: int) -> _Stated:
    """Read Micro-Manager's calibration.

    Its `Interval_ms` is what was asked for, which a slow acquisition does not keep.
    """
    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    own = page.tags.valueof("MicroManagerMetadata") or {}
    size, step = own.get("PixelSizeUm", summary.get("PixelSize_um")), summary.get("z-step_um")
    return _Stated(None if size is None else (size, _MICRON), None, step and (step, _MICRON))


def _fluoview(tiff: Any, _page: Any, _series: int) -> _Stated:
    dimensions = tiff.fluoview_metadata["Dimensions"]
    steps = {name.upper(): (step, unit) for name, _, _, step, unit in dimensions}
    return _Stated(
        steps.get("X"), steps.get("Y"), steps.get("Z"), steps.get("T") or steps.get("TIME")
    )


def _olympus_sis(tiff: Any, _page: Any, _series: int) -> _Stated:
    stated = tiff.sis_metadata
    if stated["pixelsizex"] == 1:  # a metre, for an image that is not calibrated
        return _Stated((0, "m"))
    return _Stated((stated["pixelsizex"], "m"), (stated["pixelsizey"], "m"))


# By tifffile's name for the format.
_READERS: dict[str, Callable[[Any, Any, int], _Stated]] = {
    "ome": _ome,
    "fei": _fei,
    "sem": _zeiss_sem,
    "lsm": _zeiss_lsm,
    "stk": _metamorph_stack,
    "metaseries": _metamorph_series,
    "micromanager": _micro_manager,
    "fluoview": _fluoview,
    "sis": _olympus_sis,
    "imagej": _imagej,
}


def _polynomial(x: np.ndarray, *coefficients: float) -> np.ndarray:
    return np.asarray(np.polynomial.polynomial.polyval(x, coefficients))


# By ImageJ's number of the function, from a stored value and the coefficients.
_IMAGEJ_FUNCTIONS: dict[int, Callable[..., np.ndarray]] = {
    **dict.fromkeys(range(4), _polynomial),
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    6: lambda x, a, b: a * np.log(b * x.clip(0.5)),
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
    11: lambda x, a, b, c: a * np.exp(-b * x) + c,
    21: lambda x: np.log10(255 / (255 - x.clip(max=254.5))),  # uncalibrated optical density
}


def calibrated_values(tiff: Any, stored: np.ndarray) -> np.ndarray:
    """Apply ImageJ's calibration function, by which it also stores signed 16-bit images."""
    stated = tiff.imagej_metadata or {}
    function = _IMAGEJ_FUNCTIONS.get(stated.get("cf", -1))
    if function is None or stored.dtype not in (np.uint8, np.uint16):
        return stored
    coefficients = [float(stated[f"c{n}"]) for n in range(5) if f"c{n}" in stated]
    with np.errstate(all="ignore"), suppress(*_BAD_METADATA):
        return function(np.arange(256.0**stored.itemsize), *coefficients).astype(np.float32)[stored]
    return stored
