"""`region_polygons`: the public function."""

from typing import TYPE_CHECKING

from ...api.hints import Array
from ...images.label_maps import label_array
from ...io.raster import Georeference
from ...presets import check_number
from ..measure.table import without_background

if TYPE_CHECKING:
    from shapely import MultiPolygon, Polygon


def region_polygons(
    labels: Array,
    *,
    simplify: float = 0,
    georeference: Georeference | None = None,
    background: int | None = None,
) -> "dict[int, Polygon | MultiPolygon]":
    """Trace every segment along its pixels' edges. Neighbours fit together without gaps.

    Args:
        labels: `(H, W)` integers. Negative ones are no segment.
        simplify: how far, in pixels, an outline may be thinned.
        georeference: from `read_georeference`, for longitude and latitude in place of x and y.
        background: a label that gets no polygon, such as 0.

    Returns:
        A valid shapely geometry for each label, in rising order. `shapely.geometry.mapping` turns
        one into GeoJSON.

    Examples:
        >>> import numpy as np
        >>> import afgraph_torch as af
        >>> labels = np.zeros((8, 8), int)
        >>> labels[1:4, 2:6] = 1
        >>> af.region_polygons(labels, background=0)[1].bounds
        (2.0, 1.0, 6.0, 4.0)
    """
    import shapely  # with rasterio, it takes a moment to import

    from ..globe import on_the_globe
    from .tracing import polygons_of

    given, tolerance = label_array(labels), check_number("simplify", simplify, zero=True)
    values = without_background(given, background)
    found, _, polygons = polygons_of(values, tolerance, has_background=values is not given)
    if found and georeference is not None:
        if not georeference.leads_to_the_globe:
            raise ValueError("the georeference has no coordinate reference system; leave it out")
        polygons = on_the_globe(polygons, georeference)
    return dict(zip(found, shapely.orient_polygons(polygons), strict=True))
