import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from rasterio import warp
from rasterio.features import rasterize
from scipy.ndimage import gaussian_filter
from shapely.geometry import shape

from afgraph_torch.cli import main
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.runs.exports.outlines import polygons_of

from ..io.test_gdal import PLACE, write
from ..pictures import shapes


@pytest.mark.parametrize("blur", [0, 0.7, 3])
@pytest.mark.parametrize("seed", range(2))
def test_polygons_are_valid_draw_back_and_thin_without_gaps(seed, blur):
    noise = np.random.default_rng(seed).normal(size=(5, 40, 50))
    labels = gaussian_filter(noise, blur, axes=(1, 2)).argmax(0).astype(np.int32) - seed
    values, areas, polygons = polygons_of(labels, 0)
    assert np.array_equal(
        rasterize(zip(polygons, values, strict=True), labels.shape, -1, dtype="int32"), labels
    )
    assert areas.tolist() == np.bincount(labels[labels >= 0]).tolist()
    thinned = polygons_of(labels, 2)[2]
    for each in (polygons, thinned):
        assert shapely.is_valid(each).all()
        assert shapely.coverage_is_valid(each)
        assert shapely.union_all(each).area == pytest.approx(shapely.area(each).sum())
    assert shapely.area(thinned).sum() == pytest.approx(areas.sum())
    assert shapely.count_coordinates(thinned) < (
        0.7 if blur > 1 else 1
    ) * shapely.count_coordinates(polygons)


@pytest.mark.parametrize(
    ("kind", "place"),
    [
        ("png", PLACE),
        ("tif", {"crs": "EPSG:32660", "transform": rasterio.Affine(99, 9, 7.12e5, 9, -99, 5.5e6)}),
        ("npy", {"crs": None, "transform": PLACE["transform"]}),
    ],
)
def test_polygons_are_added_to_a_finished_run(kind, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(shapes()[0].clip(1) * (np.arange(64) > 2)[:, None], nodata=0, **place)
    command = f"segment a.tif -o out -k 4 --preset parallel --format {kind}".split()
    assert main(command) == main([*command, "--polygons", "--classes", "3"]) == 0
    features = json.loads(Path("out/polygons/a.geojson").read_text())["features"]
    geometries = [each["geometry"] for each in features]
    assert all(shape(each).is_valid for each in geometries)
    assert any(
        len(part.interiors) for each in geometries for part in shapely.get_parts(shape(each))
    )
    assert all(
        part.exterior.is_ccw for each in geometries for part in shapely.get_parts(shape(each))
    )
    transform = place["transform"] if place["crs"] else rasterio.Affine.identity()
    if place["crs"]:
        assert all(
            np.ptp(part.bounds[::2]) < 1 for x in geometries for part in shapely.get_parts(shape(x))
        )
        geometries = warp.transform_geom("EPSG:4326", place["crs"], geometries)
    for key, path in (("label", f"out/labels/a.{kind}"), ("class", "out/classes/a.png")):
        values = [each["properties"][key] for each in features]
        drawn = rasterize(
            zip(geometries, values, strict=True), (48, 64), -1, transform=transform, dtype="int32"
        )
        assert np.array_equal(drawn, read_label_maps(Path(path))[0])
    assert sum(each["properties"]["area"] for each in features) == 48 * 61
    assert main([*command, "--overwrite"]) == 0
    assert not Path("out/polygons").exists()
