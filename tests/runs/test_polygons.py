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

from afgraph_torch.apps.cli import main
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.io.raster import Georeference
from afgraph_torch.regions.globe import on_the_globe
from afgraph_torch.regions.outlines.tracing import polygons_of

from ..io import slides
from ..io.test_gdal import PLACE, write
from ..samples import shapes


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize("simplify", [0, 1])
@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:3031", rasterio.Affine(1e4, 0, -2.5e5, 0, -1e4, 2e5)),  # the pole is a vertex
        ("EPSG:3413", rasterio.Affine(9e4, 1e4, -2.04e6, 1e4, -9e4, 1.53e6)),
        ("EPSG:3031", rasterio.Affine(1e4, 0, 1e3, 0, -1e4, 2e5)),  # it lies just outside
        ("EPSG:4326", rasterio.Affine(7.2, 0, 0, 0, -4.5, 90)),
        ("EPSG:4326", rasterio.Affine(7.2, 0, -180, 0, -4.5, 90)),
        ("EPSG:4326", rasterio.Affine(0.1, 0, 200, 0, -0.1, 10)),
        ("EPSG:3857", rasterio.Affine(1e4, 0, 1.98e7, 0, -1e4, 5e6)),
    ],
)
def test_polygons_around_a_pole_and_beyond_180_degrees(crs, transform, simplify):
    noise = np.random.default_rng(0).normal(size=(4, 40, 50))
    labels = gaussian_filter(noise, 4, axes=(1, 2)).argmax(0).astype(np.int32)
    labels[:3], labels[19:21, 24:26] = 4, 5
    flat = polygons_of(labels, simplify)[2]
    polygons = on_the_globe(flat, Georeference(rasterio.CRS.from_string(crs), transform))
    assert shapely.is_valid(polygons).all()
    assert (np.abs(shapely.bounds(polygons)) <= [180, 90, 180, 90]).all()
    pixels = np.mgrid[:50, :40].reshape(2, -1) + np.array([[0.49], [0.52]])
    x, y = np.array(warp.transform(crs, "OGC:CRS84", *(transform * tuple(pixels))))
    inside = np.array([shapely.contains_xy(each, (x + 180) % 360 - 180, y) for each in polygons])
    expected = np.array([shapely.contains_xy(each, *pixels) for each in flat])
    assert (inside.sum(0) == 1).all()
    assert (inside == expected).all(0).mean() >= (0.995 if simplify else 1)


def test_polygons_of_a_level_are_in_pixels_of_level_0_for_qupath(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    slides.svs("a.svs", shapes(192, 256)[0])
    command = "segment a.svs -o out -k 4 --preset parallel --level 1 --polygons --classes 2"
    assert main(command.split()) == 0
    features = json.loads(Path("out/polygons/a.geojson").read_text())["features"]
    assert shapely.total_bounds([shape(x["geometry"]) for x in features]).tolist() == [
        0,
        0,
        256,
        192,
    ]
    for feature in features:
        properties = feature["properties"]
        assert properties["objectType"] == "detection"
        assert properties["classification"]["name"] == f"class {properties['class']}"
        area = properties["measurements"]["Area px^2"]
        assert area == shape(feature["geometry"]).area == 16 * properties["area"]
