"""The command on masks, rasters and folders with other objects in them."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.transform import Affine

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.io.labels import write_labels

from ..samples import photo, shapes
from .helpers import records_of

PIXELS, TRUTH = shapes()
KEPT = np.tile(np.arange(64) > 5, (48, 1))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("images/kept", "masks"):
        Path(name).mkdir(parents=True)


def segment(flags=""):
    return main(["segment", "images", "-o", "out", "-k", "4", "--device", "cpu", *flags.split()])


@pytest.mark.parametrize("suffix", ["png", "npy", "tif"])
def test_masks_reach_every_output_and_are_read_back(suffix):
    Image.fromarray(PIXELS).save("images/a.png")
    Image.fromarray(KEPT).save("images/kept/a.png")
    flags = "--masks images/kept --overlay boundaries,mean,ucm --contact-sheet --min-size 9"
    assert segment(f"{flags} --format {suffix} --cache cache") == 0
    (labels,) = read_label_maps(Path(f"out/labels/a.{suffix}"))
    assert np.array_equal(labels >= 0, KEPT)
    assert np.array_equal(np.array(Image.open("out/mean/a.png")).any(-1), KEPT)
    Path("images/kept/a.png").unlink()
    Image.fromarray(TRUTH.astype(np.uint8)).save("masks/a.png")
    assert main(["evaluate", ".", "--labels", "out/labels", "--json", "scores.json"]) == 0
    found = json.loads(Path("scores.json").read_text())["overall"]["automatic"]
    assert (found["k"], found["pri"]) == (4, af.metrics.evaluate(labels, TRUTH)["pri"])


@pytest.mark.parametrize("largest", [254, 255, 65534])
def test_a_png_keeps_masked_pixels_apart_from_its_largest_label(largest):
    write_labels(Path("a.png"), labels := np.array([[-1, 0, largest]]))
    assert np.array_equal(read_label_maps(Path("a.png"))[0], labels)


def test_a_missing_mask_is_a_failure_and_a_changed_one_is_redone(capsys):
    for name in "ab":
        Image.fromarray(PIXELS).save(f"images/{name}.png")
    Image.fromarray(KEPT * np.uint8(255)).save("masks/a.jpg")
    assert segment("--masks masks") == 1
    assert "b.png: it has no mask; expected" in capsys.readouterr().err
    np.save("masks/b.npy", KEPT)
    assert segment("--masks masks") == 0
    np.save("masks/b.npy", ~KEPT)
    assert segment("--masks masks") == 0
    assert capsys.readouterr().out.count("1 segmented, 1 already done") == 2
    for name, kept in (("a", KEPT), ("b", ~KEPT)):
        assert np.array_equal(read_label_maps(Path(f"out/labels/{name}.png"))[0] >= 0, kept)
    assert segment() == 2


@pytest.mark.parametrize(
    "transform", [Affine(10, 0, 5e5, 0, -10, 4e6), Affine(9, 2, 5e5, 2, -9, 4e6)]
)
def test_labels_carry_the_georeference_and_the_record_the_range(transform):
    bands = np.where(KEPT, np.moveaxis(PIXELS, -1, 0).astype(np.int16) * 9 + 500, -9999)
    place = {"crs": "EPSG:32633", "transform": transform, "nodata": -9999}
    with rasterio.open(
        "images/a.tif", "w", width=64, height=48, count=3, dtype="int16", **place
    ) as file:
        file.write(bands)
    assert segment("--format tif --bands 3,2,1 --overlay boundaries") == 0
    with rasterio.open("out/labels/a.tif") as file:
        assert (file.crs.to_epsg(), file.transform, file.nodata) == (32633, transform, -1)
        assert np.array_equal(file.read_masks(1) > 0, KEPT)
        assert np.array_equal(file.read(1), af.segment("images/a.tif", 4, bands=(3, 2, 1)))
    low, high = records_of("out")["a"].range
    assert 500 < low < 900 < 2400 < high < 2800
    assert np.array(Image.open("out/boundaries/a.png"))[45, 30].argmax() == 0  # blue came first


def test_nothing_in_a_folder_is_passed_over_in_silence(capsys):
    image = Image.fromarray(photo())
    image.save("images/no extension", "JPEG")
    image.save("images/film.gif", save_all=True, append_images=[image.rotate(90)])
    image.save("images/sprite.tga")
    tifffile.imwrite("images/camera.dng", PIXELS)
    for name in ("notes.txt", "a.xml", ".hidden"):
        Path("images", name).write_text("x")
    assert segment("--value-range=0,255") == 1
    output = capsys.readouterr()
    assert "2 segmented, 0 already done, 2 failed" in output.out
    assert "2 files skipped" in output.out
    assert "1 file with further frames" in output.out
    assert output.err.count("save it as PNG or TIFF") == 2


def test_a_tile_with_no_data_stops_nothing_and_classes_carry_across_tiles(capsys):
    values = {"a": (400, 1500), "b": (1500, 2600), "c": (400, 2600), "d": (np.nan, np.nan)}
    noise = np.random.default_rng(0).normal(0, 20, TRUTH.shape)
    for name, pair in values.items():
        tifffile.imwrite(f"images/{name}.tif", np.float32(np.where(TRUTH == 1, *pair) + noise))
    assert segment("--classes 3 --coco --overlay mean,ucm --min-size 9 --preset parallel") == 0
    assert "1 file with every pixel masked" in capsys.readouterr().out
    a, b, c, d = (
        read_label_maps(Path(f"out/classes/{name}.png"))[0][2, [60, 2]] for name in values
    )
    assert (a[1], a[0], b[1], *d) == (b[0], c[0], c[1], -1, -1)
    assert len({*a, *b}) == 3


def test_a_changed_sidecar_is_redone(capsys):
    Image.fromarray(PIXELS).save("images/a.png")
    for size in (1, 22):
        Path("images/a.pgw").write_text(f"{size}\n0\n0\n-1\n500\n900\n")
        assert segment("--format tif") == 0
        with rasterio.open("out/labels/a.tif") as labels:
            assert labels.transform.a == size


def test_two_inputs_with_one_relative_name_stay_apart(capsys):
    for name in ("train", "val"):
        Path("masks", name).mkdir()
        Path(name).mkdir()
        Image.fromarray(PIXELS).save(f"{name}/1.png")
    Image.fromarray(KEPT).save("masks/1.png")
    command = ["segment", "train", "val", "-o", "out", "--masks", "masks", "--coco"]
    assert main(command) == 1
    assert str(Path("masks/val/1.png")) in capsys.readouterr().err
    Image.fromarray(KEPT).save("masks/train/1.png")
    Image.fromarray(~KEPT).save("masks/val/1.png")
    assert main(command) == 0
    coco = json.loads(Path("out/coco.json").read_text())
    areas = {
        image["file_name"]: sum(
            x["area"] for x in coco["annotations"] if x["image_id"] == image["id"]
        )
        for image in coco["images"]
    }
    assert areas == {"train/1.png": KEPT.sum(), "val/1.png": (~KEPT).sum()}


def test_evaluate_keeps_two_files_of_one_stem_apart():
    for name, flip in (("a.png", 1), ("a.bmp", -1)):
        Image.fromarray(PIXELS[::flip]).save(f"images/{name}")
        Image.fromarray(TRUTH[::flip].astype(np.uint8)).save(f"masks/{name}.png")
    assert segment() == 0
    assert main(["evaluate", ".", "--labels", "out/labels", "--json", "scores.json"]) == 0
    images = json.loads(Path("scores.json").read_text())["images"]
    assert {name: x["best"]["pri"] > 0.97 for name, x in images.items()} == {
        "a.bmp": True,
        "a.png": True,
    }


@pytest.mark.slow
@pytest.mark.parametrize("again", ["-k 5", "--format tif --contact-sheet --overlay mean"])
def test_overwrite_leaves_what_a_new_folder_would_hold(again):
    def listing(folder):
        paths = (path.relative_to(folder) for path in Path(folder).rglob("*"))
        return sorted(path for path in paths if path.parts[0] != "journal")

    for name in ("a", "b", "kept/c"):
        Image.fromarray(PIXELS).save(f"images/{name}.png")
    assert segment("--format tif --contact-sheet --overlay mean --classes 2 --coco") == 0
    (journal,) = Path("out/journal").glob("*.jsonl")
    if again == "-k 5":  # as if it had been killed before it recorded the first
        journal.write_text(journal.read_text().partition("\n")[2])
    Path("images/kept/c.png").unlink()
    assert segment(f"{again} --overwrite") == segment(f"{again} -o new") == 0
    assert listing("out") == listing("new")
