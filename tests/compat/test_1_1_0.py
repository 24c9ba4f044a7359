"""Everything under `1.1.0/` was written by release 1.1.0, from scikit-image's `coffee`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.io.label_maps import read_label_maps

from ..samples import agreement
from .test_1_0_0 import adopt

STORED = Path(__file__).with_name("1.1.0")
COFFEE = STORED / "images/coffee.png"
LABELS = dict(np.load(STORED / "labels.npz"))
FLAGS = "-k 5 --preset parallel --coco --device cpu"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))
    adopt("png_run")
    adopt("tif_run")


def read(path):
    return read_label_maps(Path(path))[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", LABELS)
def test_presets_keep_their_labels(name):
    preset, *automatic = name.split()
    assert (
        agreement(af.segment(COFFEE, None if automatic else 5, preset=preset), LABELS[name]) > 0.95
    )


def test_superpixels_open():
    superpixels = af.Superpixels.load(STORED / "superpixels.npz")
    made = af.AFGraph("parallel").oversegment(COFFEE, mask=superpixels.labels()[0] >= 0)
    assert made.labels().equal(superpixels.labels())


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("kind", ["png", "tif"])
def test_a_run_resumes_with_its_classes_and_coco(kind, capsys):
    run = f"{kind}_run"
    command = f"segment images -o {run} --format {kind} --classes {run}/classes.npz {FLAGS}"
    assert main(command.split()) == 0
    assert "0 segmented, 2 already done" in capsys.readouterr().out
    old, new = (json.loads(Path(top, run, "coco.json").read_text()) for top in (STORED, "."))
    assert (new["images"], new["annotations"]) == (old["images"], old["annotations"])
    assert np.array_equal(read(f"{run}/classes/geo.{kind}"), read(STORED / run / "classes/geo.png"))
    assert (read(f"{run}/labels/geo.{kind}")[:8, :12] == -1).all()
    if kind == "tif":
        with rasterio.open(f"{run}/classes/geo.tif") as classes:
            assert classes.crs.to_epsg() == 32633


@pytest.mark.usefixtures("folder")
def test_a_result_that_left_the_wrong_pixels_out_is_redone(capsys):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("images/geo.tif", "r+") as file:
        file.write_mask(file.dataset_mask() * (np.arange(60) < 50))
    adopt("png_run")
    assert main(f"segment images -o png_run {FLAGS}".split()) == 0
    assert "redoing 1 of 2 results" in capsys.readouterr().err
    assert (read("png_run/labels/geo.png")[:, 50:] == -1).all()
