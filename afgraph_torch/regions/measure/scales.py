"""The physical size of an image's pixels: from the user, a georeference, or the file's tags."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...intensity.ranges import Box
from ...io.raster import Georeference, Origin, PixelSize
from ...io.units import metres, unit_symbol

_EQUATOR_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3  # of WGS 84
_MAX_DISTORTION = 0.01  # of a map projection's lengths; beyond it, the ground is measured
_KNOTS = 33  # along a window's side, between which the area of a pixel is interpolated


class GivenSize(NamedTuple):
    """`--pixel-size`: the width and height of a pixel at level 0, and a stack's slice spacing."""

    width: float
    height: float
    unit: str
    depth: float | None = None


@dataclass(frozen=True)
class UniformScale:
    """`steps` is `(2, 2)`: its columns are the vectors from a pixel to the next row and column."""

    steps: np.ndarray
    unit: str

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """The steps at each of `(N, 2)` rows and columns."""
        return np.broadcast_to(self.steps, (len(points), 2, 2))

    def pixel_areas(self, box: Box) -> np.ndarray:
        """An array that broadcasts to the window."""
        return np.array(abs(np.linalg.det(self.steps)))


@dataclass(frozen=True)
class GroundScale:
    """Metres on the WGS 84 ellipsoid, where they vary over the raster."""

    georeference: Georeference
    unit: str = "m"

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """`(N, 3, 2)`, in Earth-centred coordinates, which have no seam and no pole."""
        centres = points[:, ::-1] + 0.5
        ends = centres[:, None, None] + np.array([[[0, 0.5], [0, -0.5]], [[0.5, 0], [-0.5, 0]]])
        places = self._on_the_ellipsoid(ends.reshape(-1, 2)).reshape(-1, 2, 2, 3)
        return np.asarray((places[:, :, 0] - places[:, :, 1]).mT)

    def pixel_areas(self, box: Box) -> np.ndarray:
        knots = [np.linspace(span.start, span.stop - 1, _KNOTS) for span in box]
        steps = self.jacobians(np.stack(np.meshgrid(*knots, indexing="ij"), -1).reshape(-1, 2))
        areas = np.linalg.norm(np.cross(steps[..., 0], steps[..., 1]), axis=1)
        down, across = (_linear_weights(span.stop - span.start) for span in box)
        return np.asarray(down @ areas.reshape(_KNOTS, _KNOTS) @ across.T)

    def _on_the_ellipsoid(self, pixels: np.ndarray) -> np.ndarray:
        from ..globe import longitude_latitude  # it imports rasterio and shapely

        try:
            longitude, latitude = np.radians(longitude_latitude(self.georeference, pixels)).T
        except ValueError as error:
            raise ValueError(f"{error}; give --pixel-size") from None
        radius = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
        from_axis, up = radius * np.cos(latitude), radius * np.sin(latitude)
        x, y = from_axis * np.cos(longitude), from_axis * np.sin(longitude)
        return np.column_stack([x, y, (1 - _ECCENTRICITY_SQUARED) * up])


Scale = UniformScale | GroundScale


def scale_of(origin: Origin, size: tuple[int, int], given: GivenSize | None) -> Scale | None:
    """Find the scale of an image of `size`, the user's first. None if nothing gives one."""
    if given is not None:
        across, down = origin.downsample
        return UniformScale(
            np.diag([given.height * down, given.width * across]), unit_symbol(given.unit)
        )
    if origin.georeference is not None and origin.georeference.leads_to_the_globe:
        return _of_georeference(origin.georeference, size)
    return origin.pixel_size and _of_tags(origin.pixel_size)


def _of_georeference(georeference: Georeference, size: tuple[int, int]) -> Scale:
    """A projection's own lengths, as a GIS gives them, unless they are far from the ground's."""
    ground, transform = GroundScale(georeference), georeference.transform
    if not (transform and georeference.crs.is_projected):
        return ground
    steps = np.array([[transform.b, transform.a], [transform.e, transform.d]])
    steps = steps * georeference.crs.linear_units_factor[1]
    (true_steps,) = ground.jacobians(np.array([size]) / 2)
    ratios = np.linalg.norm(steps, axis=0) / np.linalg.norm(true_steps, axis=0)
    return ground if np.abs(ratios - 1).max() > _MAX_DISTORTION else UniformScale(steps, "m")


def _of_tags(size: PixelSize) -> Scale | None:
    """A screen's resolution is no scale, and neither is a size in an unknown unit."""
    if size.is_placeholder or metres(size.unit) is None:
        return None
    return UniformScale(np.diag([1 / size.down, 1 / size.across]), unit_symbol(size.unit))


def _linear_weights(length: int) -> np.ndarray:
    """`(length, _KNOTS)`: interpolation from evenly spaced knots."""
    places = np.linspace(0, _KNOTS - 1, length)[:, None]
    return np.asarray((1 - np.abs(places - np.arange(_KNOTS))).clip(0))
