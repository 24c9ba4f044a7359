import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio import warp

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.images import tiles

from ..samples import strokes, terrain
from .helpers import rows_of, save

(IMAGE, TRUTH), (OTHER, EXPECTED) = terrain(0), terrain(1)
NAMES = {1: "water", 2: "grass", 5: "sand"}
BY_NAME = np.array([0, 3, 1, 0, 0, 2])  # the values that those names get
TRANSFORM = rasterio.Affine(2, 0, 500_000, 0, -2, 5_300_000)


@pytest.fixture(autouse=True)
def images(in_empty_folder):
    save("in/a.png", IMAGE)
    save("in/b.png", OTHER)


def run(scribbles="strokes", inputs="in", output="out", **flags):
    done = af.segment_files(inputs, output, scribbles=scribbles, **flags)
    assert done.failures == []
    return done


def accuracy(path, expected):
    return (np.asarray(af.read_labels(path)) == expected).mean()


def write_features(path, to_map=lambda x, y: [x, y], key=lambda name: {"class": name}):
    """A line, some points and a polygon: one in each class of `TRUTH`."""
    shapes = [
        ("LineString", [to_map(22, 10), to_map(22, 80)]),
        ("MultiPoint", [to_map(67.5, y + 0.5) for y in range(10, 90, 8)]),
        ("Polygon", [[to_map(*x) for x in ((108, 9), (115, 9), (115, 70), (108, 9))]]),
    ]
    features = [
        {
            "type": "Feature",
            "properties": key(NAMES[TRUTH[40, 22 + 45 * place]]),
            "geometry": {"type": kind, "coordinates": points},
        }
        for place, (kind, points) in enumerate(shapes)
    ]
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def write_geotiff(path, planes):
    profile = {"crs": "EPSG:32633", "transform": TRANSFORM, "dtype": planes.dtype, "tiled": True}
    with rasterio.open(path, "w", "GTiff", *planes.shape[:0:-1], len(planes), **profile) as file:
        file.write(planes)


def on_the_globe(x, y):
    longitudes, latitudes = warp.transform("EPSG:32633", "OGC:CRS84", *zip(TRANSFORM @ (x, y)))
    return [*longitudes, *latitudes]


@pytest.mark.slow
def test_label_images_give_class_maps_fractions_and_every_export():
    save("strokes/a.png", strokes(TRUTH))
    Path("strokes/classes.txt").write_text("\nwater\ngrass\n\n\nsand\n")
    flags = "--pixel-size 0.5m --polygons --coco --table --rois --overlay mean --contact-sheet"
    assert main(f"segment in -o out --scribbles strokes {flags}".split()) == 0
    found = np.asarray(af.read_labels("out/labels/b.png"))
    assert (found == EXPECTED).mean() > 0.97
    assert np.array_equal(Image.open("out/classes/b.png"), found)
    rows = [row for row in rows_of("out/fractions.csv") if row["image"] == "b.png"]
    for row, (value, name) in zip(rows, NAMES.items(), strict=True):
        pixels = (found == value).sum()
        assert (row["class"], int(row["value"]), int(row["pixels"])) == (name, value, pixels)
        assert float(row["share"]) == pytest.approx(pixels / found.size, abs=1e-6)
        assert (float(row["physical_area"]), row["unit"]) == (pixels / 4, "m")
    polygons = json.loads(Path("out/polygons/b.geojson").read_text())["features"]
    assert [each["properties"]["class"] for each in polygons] == list(NAMES.values())
    coco = json.loads(Path("out/coco.json").read_text())
    assert [each["name"] for each in coco["categories"]] == list(NAMES.values())
    assert [each["category_id"] for each in coco["annotations"]] == [1, 2, 3] * 2
    assert np.array_equal(af.PixelClassifier.load("out/classifier.npz")("in/b.png"), found)


@pytest.mark.slow
def test_a_restart_fits_nothing_and_new_strokes_need_overwrite(monkeypatch):
    save("in/a_scribbles.png", strokes(TRUTH))
    assert run("in").n_segmented == 2
    save("in/c.png", np.ascontiguousarray(OTHER[:, 10:32]))
    with monkeypatch.context() as patch:
        patch.setattr("afgraph_torch.runs.classifying.fit_classifier", None)
        assert run("in").n_segmented == 1
    shares = [row["share"] for row in rows_of("out/fractions.csv") if row["image"] == "c.png"]
    assert sorted(map(float, shares)) == [0, 0, 1]
    save("in/a_scribbles.png", TRUTH)
    with pytest.raises(ValueError, match="--overwrite"):
        run("in")
    assert run("in", overwrite=True).n_segmented == 3


@pytest.mark.slow
def test_a_stored_classifier_serves_as_a_file_or_a_model_also_for_stacks():
    classifier = af.PixelClassifier().fit(IMAGE, strokes(TRUTH), NAMES)
    classifier.save("kept.npz")
    assert run("kept.npz").n_segmented == 2
    assert run((), model=classifier, pixel_size=1).n_already_done == 2
    tifffile.imwrite("lapse.tif", np.stack([IMAGE, OTHER]), photometric="rgb")
    run("kept.npz", "lapse.tif", "frames", stack=True)
    assert (tifffile.imread("frames/labels/lapse.tif") == [TRUTH, EXPECTED]).mean() > 0.97
    assert [row["frame"] for row in rows_of("frames/fractions.csv")] == [*"000111"]


@pytest.mark.slow
def test_scribbles_on_a_frame_of_a_stack_and_on_a_member_of_an_archive():
    tifffile.imwrite("lapse.tif", np.stack([OTHER, IMAGE]), photometric="rgb")
    save("frames/lapse.tif", np.stack([0 * TRUTH, strokes(TRUTH)]))
    run("frames", "lapse.tif", stack=True)
    assert (tifffile.imread("out/labels/lapse.tif")[0] == EXPECTED).mean() > 0.97
    with tarfile.open("shard.tar", "w") as tar:
        tar.add("in")
    save("strokes/a.png", strokes(TRUTH))
    done = run("strokes", "shard.tar", "packed", pack=True)
    assert (done.labels(done.records[1]) == EXPECTED).mean() > 0.97


@pytest.mark.slow
def test_colours_and_full_maps_with_the_class_0():
    palette = np.array([[255] * 3, [0, 0, 255], [0, 200, 0], [0] * 3, [0] * 3, [255, 0, 0]], "u1")
    save("strokes/a.png", palette[strokes(TRUTH)])
    run(background="255,255,255")
    names = [row["class"] for row in rows_of("out/fractions.csv")][:3]
    assert names == ["#0000ff", "#00c800", "#ff0000"]
    assert accuracy("out/labels/b.png", EXPECTED.clip(0, 3)) > 0.97
    save("set/images/a.png", IMAGE)
    save("set/masks/a.png", strokes(TRUTH) - 1)
    assert "one higher" in run("set", overwrite=True, background=255).notes[0]
    assert accuracy("out/labels/b.png", EXPECTED) > 0.97


@pytest.mark.slow
def test_lines_points_and_polygons_from_qupath():
    def key(name):
        return {"objectType": "annotation", "classification": {"name": name}}

    write_features("drawn/a.geojson", key=key)
    assert "1 = grass, 2 = sand, 3 = water" in run("drawn").notes[0]
    assert accuracy("out/labels/b.png", BY_NAME[EXPECTED]) > 0.97


@pytest.mark.slow
def test_a_multispectral_geotiff_by_windows_with_a_layer_from_qgis(monkeypatch):
    monkeypatch.setattr(tiles, "CORE", 64)
    truth = terrain(0, (256, 320))[1]
    planes = np.random.default_rng(0).normal(1000, 30, (6, *truth.shape))
    planes[4:] += 400.0 * np.stack([truth == 2, truth == 5])
    write_geotiff("scene.tif", planes.astype(np.uint16))
    write_features("layer.geojson", on_the_globe)
    run("layer.geojson", "scene.tif", format="tif", polygons=True)
    assert accuracy("out/labels/scene.tif", BY_NAME[truth]) > 0.93
    rows = rows_of("out/fractions.csv")
    assert sum(float(x["physical_area"]) for x in rows) == pytest.approx(4 * truth.size, rel=0.01)


@pytest.mark.slow
def test_masked_pixels_count_for_no_share():
    save("strokes/a.png", strokes(TRUTH))
    save("in/c.png", np.dstack([OTHER, 255 * (EXPECTED == 1).astype(np.uint8)]))
    save("in/d.png", OTHER)
    for name in "abcd":
        save(f"masks/{name}.png", np.full_like(TRUTH, name != "d"))
    run(masks="masks", transparency="mask")
    rows = rows_of("out/fractions.csv")
    assert float(rows[6]["share"]) > 0.97
    assert [(row["pixels"], row["share"]) for row in rows[9:]] == [("0", "")] * 3
    assert sum(int(row["pixels"]) for row in rows[6:9]) == (EXPECTED == 1).sum()


@pytest.mark.parametrize(
    ("files", "flags", "message"),
    [
        ({"a": TRUTH == 1}, {}, "only one class"),
        ({"a": TRUTH[:50]}, {}, "a.png is 128 x 96, but its scribbles are 128 x 50"),
        ({"z": TRUTH}, {}, "z.png is named after no input"),
        ({"a": IMAGE}, {}, "hard pencil"),
        ({"a": TRUTH}, {"k": 3}, "-k does not go with --scribbles"),
        ({"a": TRUTH}, {"preset": "parallel"}, "preset 'objects'"),
    ],
)
def test_bad_scribbles_and_flags_are_refused_before_anything_is_written(files, flags, message):
    for name, pixels in files.items():
        save(f"strokes/{name}.png", pixels)
    with pytest.raises(ValueError, match=message):
        run(**flags)
    assert not Path("out").exists()


def test_features_without_a_class_are_refused():
    write_features("a.geojson", key=lambda name: {"id": 1})
    with pytest.raises(ValueError, match="a field 'class'"):
        run("a.geojson")
