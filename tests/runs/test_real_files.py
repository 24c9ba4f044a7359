"""The command on masks, rasters and folders with other things in them."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.transform import Affine

import afgraph_torch as af
from afgraph_torch.cli import main
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.io.labels import write_labels
from afgraph_torch.runs.journal import Journal

from ..pictures import photo, shapes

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
def test_a_png_keeps_left_out_pixels_apart_from_its_largest_label(largest):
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
    low, high = Journal(Path("out")).read()["a"]["range"]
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
