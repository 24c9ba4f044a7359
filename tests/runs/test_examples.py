import csv
import json
import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from rasterio import features, warp

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.datasets import drawn as drawn_examples
from afgraph_torch.datasets.opening import open_dataset
from afgraph_torch.images import tiles as layout
from afgraph_torch.images.checked import load_image
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.presets import PRESETS

from ..samples import finds_exactly, matched, scattered
from .ranks import on_two_ranks

pytestmark = pytest.mark.usefixtures("short_fits")

IMAGES, DISCS, SQUARES = zip(*map(scattered, range(5)), strict=True)
MOSAIC, MOSAIC_DISCS, _ = scattered(9, (288, 320), 60)
TRANSFORM = rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000)


def save(path, array):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(array.astype(np.uint8)).save(path)


def labels(path):
    return read_label_maps(Path(path))[0]


def coco_of(masks, first):
    images = [
        {"id": n + 1, "file_name": f"{first + n}.png", "height": 96, "width": 128}
        for n in range(len(masks))
    ]
    found = [
        {"image_id": n + 1, "category_id": 1, **x}
        for n, mask in enumerate(masks)
        for x in af.coco_annotations(mask, background=0)
    ]
    annotations = [each | {"id": n + 1} for n, each in enumerate(found)]
    return {"images": images, "annotations": annotations, "categories": [{"id": 1, "name": "disc"}]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A folder with examples of two classes, two new images, and a run on those."""
    root = tmp_path_factory.mktemp("examples")
    for n in range(3):
        save(root / f"labelled/images/{n}.png", IMAGES[n])
        save(root / f"labelled/masks/{n}.png", DISCS[n] + SQUARES[n])
        save(root / f"labelled/classes/{n}.png", (DISCS[n] > 0) + 2 * (SQUARES[n] > 0))
    (root / "labelled/classes.txt").write_text("background\ndisc\n=square\n")
    for n in (3, 4):
        save(root / f"new/{n}.png", IMAGES[n])
    paths = [str(root / x) for x in ("new", "first", "labelled")]
    assert main(["segment", paths[0], "-o", paths[1], "--examples", paths[2]]) == 0
    return root


@pytest.fixture
def here(finished, tmp_path, monkeypatch):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_exports_omit_the_background_and_carry_score_and_class(here, capsys):
    command = ["segment", "new", "-o", "out", "--examples", "first/finder.npz"]
    assert main(command) == 0
    assert "F1 1.00 on examples that were left out" in (printed := capsys.readouterr().out)
    assert "12 objects in 2 images" in printed
    assert main([*command, "--table", "--coco", "--polygons", "--overlay", "boundaries"]) == 0
    assert "0 segmented, 2 already done" in capsys.readouterr().out
    found, finder = labels("out/labels/3.png"), af.ObjectFinder.load("out/finder.npz")
    assert finds_exactly(found, DISCS[3] + SQUARES[3])
    expected = finder.predict("new/3.png")
    assert np.array_equal(expected.labels, found)
    names = ["=square" if label in matched(found, SQUARES[3]) else "disc" for label in range(1, 7)]

    rows = [
        x
        for x in csv.DictReader(Path("out/regions.csv").read_text().splitlines())
        if x["image"] == "3.png"
    ]
    polygons = [
        x["properties"] for x in json.loads(Path("out/polygons/3.geojson").read_text())["features"]
    ]
    coco = COCO("out/coco.json")
    assert [x["class"].lstrip("'") for x in rows] == [x["class"] for x in polygons] == names
    assert [x["classification"]["name"] for x in polygons] == names
    assert [coco.cats[x["category_id"]]["name"] for x in coco.imgToAnns[1]] == names
    for entries in (rows, polygons, coco.imgToAnns[1]):
        assert [int(x["label"]) for x in entries] == [1, 2, 3, 4, 5, 6]
        assert [int(x["area"]) for x in entries] == np.bincount(found.ravel())[1:].tolist()
        assert [float(x["score"]) for x in entries] == pytest.approx(expected.scores, abs=1e-4)


@pytest.mark.slow
def test_a_restart_keeps_its_finder_and_redoes_what_is_lost(here, capsys, monkeypatch):
    command = ["segment", "new", "-o", "out", "--examples"]
    assert main([*command, "first/finder.npz"]) == 0
    monkeypatch.setattr("afgraph_torch.runs.finding.fit_examples", None)
    os.remove("out/journal/objects/4.npz")
    assert main([*command, "labelled"]) == 0
    assert "1 segmented, 1 already done" in capsys.readouterr().out
    assert main([*command, "out/finder.npz", "--threshold", "1"]) == 2
    assert main([*command, "out/finder.npz", "--threshold", "1", "--overwrite", "--table"]) == 0
    assert "0 objects in 2 images" in (printed := capsys.readouterr().out)
    assert "masked" not in printed
    assert main([*command, "out/finder.npz", "--min-size", "250", "--overwrite"]) == 0
    assert np.bincount(labels("out/labels/3.png").ravel()).min() >= 250
    assert main([*command[:-1], "--preset", "parallel", "--overwrite"]) == 0
    assert not [*Path("out").rglob("*.npz")]


@pytest.mark.slow
def test_coco_examples_archives_and_ranks(here):
    content = coco_of([*DISCS[:2], DISCS[2] * 0], 0)  # the third has not been labelled yet
    Path("coco.json").write_text(json.dumps(content))
    with tarfile.open("shard.tar", "w") as tar:
        tar.add("new")
    command = "segment shard.tar new -o out --pack --coco --examples coco.json"
    result = on_two_ranks(*command.split(), "--images", "labelled/images")
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("on examples that were left out") == 1
    assert "since they have no object: 1" in result.stdout
    assert finds_exactly(labels("out/labels/4.png"), DISCS[4])
    assert [x["class"] for x in COCO("out/coco.json").anns.values()] == ["disc"] * 16


def drawn(project, properties, area=True):
    """The discs of the mosaic's corner, and that corner as an area."""
    corner = MOSAIC_DISCS[:128, :160].astype(np.int32)
    shapes = [(shapely.geometry.shape(x), "disc") for x, value in features.shapes(corner) if value]
    shapes += [(shapely.box(0, 0, 160, 128), "Area")] * area + [(shapely.Point(5, 5), "disc")]
    listed = [
        {
            "type": "Feature",
            "geometry": shapely.transform(x, project).__geo_interface__,
            "properties": properties(name),
        }
        for x, name in shapes
    ]
    return {"type": "FeatureCollection", "features": listed}


def on_the_map(points):
    return np.column_stack(TRANSFORM * tuple(points.T))


def in_degrees(points):
    return np.column_stack(warp.transform("EPSG:32633", "OGC:CRS84", *on_the_map(points).T))


def write_mosaic(path):
    profile = {"crs": "EPSG:32633", "transform": TRANSFORM, "dtype": "uint16", "tiled": True}
    with rasterio.open(path, "w", "GTiff", 320, 288, 1, **profile) as file:
        file.write(MOSAIC.astype(np.uint16) * 9 + 1000, 1)


def as_qgis(name):
    return {"class": name}


def as_qupath(name):
    return {"objectType": "annotation", "classification": {"name": name}}


@pytest.mark.parametrize(
    ("raster", "project", "properties", "crs"),
    [
        ("a.tif", in_degrees, as_qgis, None),
        ("a.tif", on_the_map, as_qgis, "urn:ogc:def:crs:EPSG::32633"),
        ("a.tif", on_the_map, as_qgis, None),
        ("a.tif", np.asarray, as_qupath, None),
        ("a.png", np.asarray, as_qupath, None),
        ("a.png", lambda points: points * (1, -1), as_qgis, None),
    ],
)
def test_geojson_lands_on_its_pixels(tmp_path, raster, project, properties, crs):
    write_mosaic(tmp_path / raster) if raster == "a.tif" else save(tmp_path / raster, MOSAIC)
    stated = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    (tmp_path / "a.geojson").write_text(json.dumps(drawn(project, properties) | stated))
    for source in ("a.geojson", raster, "."):
        dataset = open_dataset(tmp_path / source)
        truth = dataset._read_with_classes(0)
        assert (len(dataset), dict(dataset._skipped)) == (1, {"not a polygon": 1})
        assert set(truth.classes.values()) == {"disc"}
        expected = np.pad(MOSAIC_DISCS[:128, :160] > 0, (0, 64)).astype(int)
        expected[128:], expected[:, 160:] = -1, -1
        assert np.array_equal(np.sign(truth.maps[0]), expected)


def test_without_an_area_the_bounding_box_counts_and_large_ones_are_cut_up(tmp_path, monkeypatch):
    save(tmp_path / "a.png", MOSAIC)
    (tmp_path / "a.geojson").write_text(json.dumps(drawn(np.asarray, as_qupath, area=False)))
    monkeypatch.setattr(drawn_examples, "_MAX_SIDE", 100)
    dataset, (y, x) = open_dataset(tmp_path / "a.png"), np.nonzero(MOSAIC_DISCS[:128, :160])
    maps = [dataset.ground_truths(n) for n in range(len(dataset))]
    assert len(maps) == 4
    assert sum(int((each >= 0).sum()) for each in maps) == (np.ptp(y) + 1) * (np.ptp(x) + 1)
    assert sum(int((each > 0).sum()) for each in maps) == len(y)


@pytest.mark.slow
def test_a_raster_by_windows_from_examples_in_its_corner(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(layout, "CORE", 64)
    monkeypatch.setattr(drawn_examples, "_MAX_PIXELS_READ_WHOLE", 0)
    write_mosaic("mosaic.tif")
    Path("discs.geojson").write_text(json.dumps(drawn(in_degrees, as_qgis)))
    window = open_dataset(Path("discs.geojson"), images=Path("mosaic.tif"))._read_image(
        0, PRESETS["objects"]
    )
    whole = load_image("mosaic.tif")
    assert (window.rgb - whole.rgb[:, :192, :224]).abs().max() < 1e-5
    command = [
        "segment",
        "mosaic.tif",
        "-o",
        "out",
        "--format",
        "tif",
        "--examples",
        "discs.geojson",
    ]
    assert main([*command, "--polygons", "--table"]) == 0
    assert finds_exactly(labels("out/labels/mosaic.tif"), MOSAIC_DISCS)
    polygons = json.loads(Path("out/polygons/mosaic.geojson").read_text())["features"]
    assert [x["properties"]["class"] for x in polygons] == ["disc"] * 40
    assert all(x["properties"]["physical_area"] == x["properties"]["area"] / 4 for x in polygons)


@pytest.mark.slow
def test_the_ranker_is_fitted_on_geojson_and_the_segments_stay(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save("a.png", MOSAIC)
    Path("a.geojson").write_text(json.dumps(drawn(np.asarray, as_qupath)))
    flags = ["--preset", "objects", "--ranker-only", "--afresh", "--steps", "150", "-o", "own.npz"]
    assert main(["fit", "a.geojson", *flags]) == 0
    assert capsys.readouterr().out.count("overlap of 100 proposals") == 2
    shipped, own = (af.AFGraph("objects", weights=x).embed(IMAGES[0]) for x in (None, "own.npz"))
    assert own.cut().equal(shipped.cut())
    assert not own.proposals(4).scores.equal(shipped.proposals(4).scores)
    assert (own.proposals(4).masks.any(0).numpy() & (DISCS[0] > 0)).sum() > 0.7 * (
        DISCS[0] > 0
    ).sum()


@pytest.mark.slow
def test_pycocotools_evaluates_the_proposals(here, capsys):
    command = ["segment", "new", "-o", "out", "--preset", "objects"]
    assert main(command) == 0
    assert main([*command, "--proposals", "8"]) == 0
    assert main([*command, "--proposals", "8"]) == 0
    assert "0 segmented, 2 already done" in capsys.readouterr().out
    Path("truth.json").write_text(json.dumps(coco_of([DISCS[n] + SQUARES[n] for n in (3, 4)], 3)))
    ours = COCO("out/proposals.json")
    expected = af.AFGraph("objects").embed("new/4.png").proposals(8)
    assert np.array_equal([ours.annToMask(x) for x in ours.imgToAnns[2]], expected.masks)
    assert [x["score"] for x in ours.imgToAnns[2]] == pytest.approx(expected.scores, abs=1e-4)
    evaluation = COCOeval(COCO("truth.json"), ours, "segm")
    evaluation.evaluate()
    evaluation.accumulate()
    evaluation.summarize()
    assert evaluation.stats[8] > 0.8  # average recall
    assert main([*command, "--overwrite"]) == 0
    assert not [x for x in Path("out").rglob("*.json") if x.stem not in ("run", "call")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--proposals", "5"], "--preset objects"),
        (["--threshold", "0.5"], "goes with --examples"),
        (["--void", "255"], "goes with a folder of masks"),
        (["--examples", "labelled", "-k", "4"], "-k does not go with --examples"),
        (["--examples", "labelled", "--threshold", "40"], "from 0 to 1"),
        (["--examples", "labelled", "--preset", "parallel"], "preset 'objects'"),
        (["--examples", "labelled", "--void", "0"], "no background"),
        (["--examples", "new"], "holds no known data set"),
        (["--examples", "new/3.png"], "no 3.geojson beside it"),
        (["--examples", "empty.geojson"], "--images"),
        (["--examples", "empty.geojson", "new/3.png"], "holds no polygon"),
        (["--examples", "first/journal/objects/3.npz"], "not the file of an ObjectFinder"),
    ],
)
def test_bad_flags_and_examples_are_refused(here, capsys, flags, message):
    Path("empty.geojson").write_text('{"type": "FeatureCollection", "features": []}')
    assert main(["segment", "new", "-o", "out", *flags]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()
