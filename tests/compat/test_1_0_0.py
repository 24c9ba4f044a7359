"""Everything under `1.0.0/` was written by release 1.0.0, from scikit-image's `coffee`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.io.identity import fingerprint
from afgraph_torch.superpixels import paper

from ..samples import agreement

STORED = Path(__file__).with_name("1.0.0")
COFFEE = STORED / "images/coffee.png"
LABELS = dict(np.load(STORED / "labels.npz"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))
    adopt("run")


def adopt(run):
    """Point a copied run's records at the copied images."""
    (journal,) = Path(run, "journal").glob("*.jsonl")
    records = [json.loads(line) for line in journal.read_text().splitlines()]
    for record in records:
        path = Path("images", Path(record["input"]).name).absolute()
        record.update(input=str(path), fingerprint=fingerprint(path))
    journal.write_text("".join(json.dumps(record) + "\n" for record in records))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "fast", "contour", "sas", "l0", "gl", "aasp"])
def test_presets_keep_their_labels(preset):
    assert agreement(af.segment(COFFEE, 5, preset=preset), LABELS[preset]) > 0.95


def test_contours_weights_read_the_cues_that_they_were_fitted_on():
    strengths = af.AFGraph("contour").embed(COFFEE).hierarchy().boundaries()
    assert np.abs(strengths.numpy() - LABELS["strengths"]).mean() < 1e-3


def test_superpixels_open():
    whole, masked = af.segment(
        [COFFEE] * 2, 5, superpixels=af.Superpixels.load(STORED / "superpixels.npz")
    )
    assert agreement(whole, LABELS["paper"]) > 0.95
    assert agreement(masked, LABELS["masked"]) > 0.95


def test_state_dicts_load():
    states, model = torch.load(STORED / "state_dicts.pt"), af.AFGraph(kernel="gaussian")
    model.load_state_dict(states["paper"])
    assert model.adjacency.log_scale.exp() == pytest.approx(7)
    model = af.AFGraph("contour")
    for parameter in model.parameters():
        parameter.zero_()
    model.load_state_dict(states["contour"])
    assert agreement(model(COFFEE, 5), LABELS["contour"]) > 0.95


@pytest.mark.usefixtures("folder")
def test_a_run_resumes_and_redoes_only_what_is_now_read_differently(capsys):
    command = ["segment", "images", "-o", "run", "-k", "5", "--device", "cpu"]
    assert main(command) == 0
    output = capsys.readouterr()
    assert "1 segmented, 1 already done" in output.out
    assert "redoing 1 of 2 results" in output.err
    labels = (np.array(Image.open(f"run/labels/{name}.png")) for name in ("dim", "coffee"))
    assert agreement(*labels) > 0.7
    assert main(command) == 0
    assert capsys.readouterr().err == ""


@pytest.mark.usefixtures("folder")
def test_a_run_resumes_whole_with_its_own_reading(capsys):
    assert main(["segment", "images", "-o", "run", "-k", "5", "--value-range", "full"]) == 0
    assert "0 segmented, 2 already done" in capsys.readouterr().out
    assert main(["segment", "images", "-o", "run", "-k", "5"]) == 2


@pytest.mark.usefixtures("folder")
def test_a_cache_is_used(monkeypatch):
    monkeypatch.setattr(paper, "_label_maps", None)
    assert main(["segment", "images/coffee.png", "-o", "new", "-k", "5", "--cache", "cache"]) == 0
    labels = (np.array(Image.open(f"{run}/labels/coffee.png")) for run in ("new", "run"))
    assert agreement(*labels) > 0.95


@pytest.mark.usefixtures("folder")
def test_labels_can_be_scored_and_reports_keep_their_form():
    assert main(["evaluate", ".", "--labels", "run/labels", "--json", "new.json"]) == 0
    old, new = (json.loads(Path(name).read_text()) for name in ("scores.json", "new.json"))
    assert new["format_version"] == old["format_version"]
    assert new.keys() >= old.keys()
    assert new["images"]["coffee"]["best"].keys() == old["images"]["coffee"]["best"].keys()
