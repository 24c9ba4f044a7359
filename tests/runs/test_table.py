"""`--table`, against scikit-image's `regionprops_table`."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
from PIL import Image
from skimage.measure import regionprops_table

from afgraph_torch.apps.cli import main
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.regions.measure import sums
from afgraph_torch.runs.exports import measurements
from afgraph_torch.runs.label_files import LabelFile

from ..io import slides
from ..io.test_gdal import PLACE, write
from ..pipeline.test_tiles import PIXELS, TILED, small_tiles
from ..samples import photo, shapes
from .ranks import on_two_ranks

SIZES = ["area", "equivalent_diameter_area", "axis_major_length", "axis_minor_length"]
SHAPES = shapes()[0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sums, "_WINDOW", 29)


def table(flags, name="regions.csv", status=0):
    assert main(f"segment -o out --preset parallel --device cpu --table {flags}".split()) == status
    return pd.read_csv(f"out/{name}")


def labels_of(name):
    return read_label_maps(Path("out/labels", name))[0]


def assert_as_scikit_image(found, labels, pixels):
    names = ["label", *SIZES, "centroid", "bbox", "intensity_mean"]
    expected = pd.DataFrame(regionprops_table(labels + 1, pixels.astype(float), names))
    expected["label"] -= 1
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-9, atol=1e-6)
    frame = np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]
    assert found["touches_border"].tolist() == np.isin(found["label"], frame).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["png", "npy", "tif"])
@pytest.mark.parametrize("bands", [1, 3, 5])
def test_it_is_added_to_a_finished_run_in_the_files_own_units(bands, kind):
    pixels = np.squeeze(np.tile(photo(), 2)[..., :bands].astype("u2") * 37 + 900)
    tifffile.imwrite("a.tif", pixels, photometric="minisblack", planarconfig="contig")
    flags = f"a.tif -k 12 --format {kind}"
    assert main(f"segment -o out --preset parallel --device cpu {flags}".split()) == 0
    found = table(flags)
    assert_as_scikit_image(found, labels_of(f"a.{kind}"), pixels)
    assert (set(found["image"]), "unit" in found) == ({"a.tif"}, False)
    assert 0 < found["touches_border"].sum() < 12


@pytest.mark.slow
def test_a_raster_by_windows():
    pixels = np.where(np.arange(300) < 230, PIXELS.astype("i2") * 7 - 300, -9999).astype("i2")
    write(pixels, nodata=-9999, **TILED)
    with small_tiles(limit=10_000):
        found = table("a.tif --preset objects --format tif")
    assert_as_scikit_image(found, labels_of("a.tif"), pixels)
    assert found["physical_area"].tolist() == (100 * found["area"]).tolist()


def test_a_band_that_was_not_segmented_may_have_gaps():
    pixels = np.dstack([SHAPES, np.where(np.arange(64) < 36, np.nan, 7 + 0 * SHAPES[..., 0])])
    write(pixels.astype("f4"))
    found = table("a.tif -k 4 --bands 1,2,3 --polygons")
    assert (found["intensity_mean-3"].fillna(0) == 7 * (found["bbox-3"] > 36)).all()
    assert '"intensity_mean-3":null' in Path("out/polygons/a.geojson").read_text()


@pytest.mark.parametrize(
    ("tags", "flag", "spacing", "unit"),
    [
        ({}, "0.5,0.8mm", (0.8, 0.5), "mm"),
        (
            {"resolution": (4, 2), "imagej": True, "metadata": {"unit": "\\u00B5m"}},
            "",
            (0.5, 0.25),
            "um",
        ),
        (
            {"ome": True, "metadata": {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2}},
            "",
            (0.2, 0.2),
            "um",
        ),
        ({"resolution": (600, 600)}, "", (1 / 600, 1 / 600), "inch"),
        ({"resolution": (600, 600)}, "2e1nm", (20, 20), "nm"),
    ],
)
def test_physical_sizes(tags, flag, spacing, unit):
    tifffile.imwrite("a.tif", SHAPES, **tags)
    found = table(f"a.tif -k 4 {flag and '--pixel-size'} {flag}")
    expected = regionprops_table(labels_of("a.png") + 1, None, SIZES, spacing=spacing)
    for name in SIZES:
        np.testing.assert_allclose(found[f"physical_{name}"], expected[name], rtol=1e-9)
    assert set(found["unit"]) == {unit}


def test_a_placeholder_resolution_is_no_scale_and_a_level_scales_the_given_one():
    tifffile.imwrite("a.tif", SHAPES, resolution=(72, 72))
    assert "unit" not in table("a.tif")
    write(photo(), lambda file: file.build_overviews([2]), **TILED)
    found = table("a.tif --level 1 --pixel-size 3m --overwrite")
    assert found["physical_area"].sum() == 9 * 120 * 80


@pytest.mark.parametrize(
    ("crs", "transform", "width", "height"),
    [
        ("EPSG:2263", (6, 8, 1e6, 8, -6, 2e5), 3.048006, 3.048006),  # feet, and turned
        ("EPSG:4326", (1e-4, 0, 179.997, 0, -1e-4, 60.0024), 5.5800, 11.1412),  # published at 60°
        ("EPSG:3857", (10, 0, 0, 0, -10, 8_399_978), 5.0126, 5.0042),  # at 60° too
    ],
)
def test_a_rasters_sizes_are_metres(crs, transform, width, height):
    write(SHAPES, crs=crs, transform=rasterio.Affine(*transform))
    found = table("a.tif -k 4")
    expected = regionprops_table(labels_of("a.png") + 1, None, SIZES, spacing=(height, width))
    for name in SIZES:
        np.testing.assert_allclose(found[f"physical_{name}"], expected[name], rtol=2e-4)
    assert set(found["unit"]) == {"m"}


def test_the_segments_of_a_global_raster_add_up_to_the_earth():
    write(photo(size=(120, 60)), crs="EPSG:4326", transform=rasterio.Affine(3, 0, -180, 0, -3, 90))
    assert table("a.tif -k 3")["physical_area"].sum() == pytest.approx(5.10066e14, rel=1e-3)


@pytest.mark.slow
def test_a_mixed_folder_with_classes_polygons_and_two_cuts():
    Path("in").mkdir()
    Image.fromarray(SHAPES[..., 0]).save("in/007.png")
    Image.fromarray(SHAPES).save("in/=1+1.png")
    slides.svs("in/slide.svs", photo())
    found = table("in -k 2,4 --classes 3 --polygons", "regions_k4.csv")
    assert len(pd.read_csv("out/regions_k2.csv")) == 6
    assert found["image"].tolist() == ["007.png"] * 4 + ["'=1+1.png"] * 4 + ["slide.svs"] * 4
    assert found["intensity_mean-1"].isna().tolist() == [True] * 4 + [False] * 8
    assert found["unit"].notna().tolist() == [False] * 8 + [True] * 4
    classes = read_label_maps(Path("out/classes/k4/slide.png"))[0]
    assert np.array_equal(found["class"].to_numpy()[8:][labels_of("k4/slide.png")], classes)
    features = json.loads(Path("out/polygons/k4/slide.geojson").read_text())["features"]
    properties = pd.DataFrame([each["properties"] for each in features], index=range(8, 12))
    assert found.pop("score").isna().all()
    pd.testing.assert_frame_equal(properties[found.columns[1:]], found.iloc[8:, 1:])


def test_restarts_measure_only_what_has_changed(monkeypatch, capsys):
    for name in "abc":
        Image.fromarray(SHAPES).save(f"{name}.png")
    table("a.png b.png c.png -k 4")
    Image.fromarray(SHAPES // 2).save("b.png")
    Path("c.png").unlink()
    measured, real = [], measurements._opened_image
    monkeypatch.setattr(
        measurements, "_opened_image", lambda *x: measured.append(x[0].name) or real(*x)
    )
    found = table("a.png b.png -k 4")
    assert (measured, len(found)) == (["b"], 12)
    assert_as_scikit_image(found[4:8], labels_of("b.png"), SHAPES // 2)
    assert len(table("a.png -k 4 --pixel-size 2um", status=1)) == 8
    assert "no measurements" in capsys.readouterr().err
    assert main(["segment", "a.png", "-o", "out", "--overwrite"]) == 0
    assert not [*Path("out").glob("regions*"), *Path("out").rglob("*.npz")]


@pytest.mark.slow
def test_a_packed_archive_on_two_ranks(tmp_path):
    with tarfile.open("shard.tar.gz", "w:gz") as tar:
        for seed in range(3):
            Image.fromarray(shapes(seed=seed)[0]).save(f"{seed}.png")
            tar.add(f"{seed}.png")
    found = table("shard.tar.gz --pack -k 4")
    flags = ["--pack", "-k", "4", "--table", "--preset", "parallel", "--device", "cpu"]
    on_two_ranks("segment", f"{tmp_path}/shard.tar.gz", "-o", f"{tmp_path}/two", *flags)
    pd.testing.assert_frame_equal(pd.read_csv("two/regions.csv"), found)
    assert found.groupby("image")["area"].sum().tolist() == [48 * 64] * 3


def test_an_image_with_no_segments_has_no_rows():
    write(np.zeros((20, 30), "u1"), nodata=0, **PLACE)
    assert table("a.tif --polygons").empty


@pytest.mark.parametrize("size", ["0um", "um", "1,2,3,4mm", "1e999m", "nan"])
def test_a_bad_pixel_size(size, capsys):
    with pytest.raises(SystemExit):
        main(["segment", "a.png", "-o", "out", "--table", "--pixel-size", size])
    assert "such as 0.25um" in capsys.readouterr().err
    assert main(["segment", "a.png", "-o", "out", "--pixel-size", "1um"]) == 2


def test_each_wave_of_exports_decodes_the_labels_once(monkeypatch):
    Image.fromarray(SHAPES).save("a.png")
    table("a.png -k 3")
    reads, read = [], LabelFile.read
    monkeypatch.setattr(LabelFile, "read", lambda file: reads.append(file) or read(file))
    table("a.png -k 3 --report --rois --coco --overlay mean")
    assert len(reads) == 2  # for the pictures, and for what depends on the links
