"""Everything under `1.2.0/` was written by release 1.2.0, from scikit-image's sample images."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.io.identity import fingerprint
from afgraph_torch.presets import PRESETS

from ..io import slides
from ..samples import agreement, photo
from .test_pickles import unpickled

STORED = Path(__file__).with_name("1.2.0")
COINS = STORED / "images/coins.png"
LABELS, RESULTS = (dict(np.load(STORED / name)) for name in ("labels.npz", "results.npz"))
RESUME = "segment shard.tar.gz -o packed_run --preset objects -k 6 --pack --device cpu"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy whose records point at the copied archive."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "copy"))
    (journal,) = Path("packed_run/journal").glob("*.jsonl")
    records = [json.loads(line) for line in journal.read_text().splitlines()]
    for record in records:
        record["input"] = str(Path(record["input"]).absolute())
        record["member"][0] = str(Path("shard.tar.gz").absolute())
        record["fingerprint"] = fingerprint("shard.tar.gz")
    journal.write_text("".join(json.dumps(record) + "\n" for record in records))


@pytest.mark.slow
@pytest.mark.parametrize("preset", sorted({name.split()[0] for name in LABELS} & set(PRESETS)))
def test_presets_keep_their_labels(preset):
    """Another CPU's rounding may move a tie, so one of the results may differ.

    In a grey image all features lie on one line, so rounding alone picks the l0 graph's edges.
    """
    has_l0_graph = PRESETS[preset].graph == "l0"
    names = ["coffee", "astronaut", *([] if has_l0_graph else ["coins"]), "tissue"]
    model, paths = af.AFGraph(preset, batch_size=1), [STORED / f"images/{x}.png" for x in names]
    scores = [
        agreement(labels, LABELS[f"{preset} {name} {k or 'automatic'}"])
        for k in (5, None)
        for name, labels in zip(names, model(paths, k), strict=True)
    ]
    assert sorted(scores)[1] > 0.98


def test_tuned_objects_weights():
    hierarchy = af.AFGraph("objects", weights=STORED / "tuned.npz").embed(COINS).hierarchy()
    assert agreement(hierarchy.cut(), RESULTS["tuned"]) > 0.98
    assert np.abs(hierarchy.boundaries().numpy() - RESULTS["tuned boundaries"]).mean() < 1e-4


def test_weights_from_before_the_ranker_get_the_shipped_one():
    shipped, old = af.AFGraph("objects"), af.AFGraph("objects", weights=STORED / "tuned.npz")
    pickled = unpickled(STORED / "networks.pt.xz")["objects"]
    for model in (old, pickled):
        assert model.adjacency.ranker.head.weight.equal(shipped.adjacency.ranker.head.weight)
    assert old.embed(COINS).proposals(10).scores.min() > 0.5


def test_classes_of_objects_keep_their_meaning():
    classes = af.SegmentClasses.load(STORED / "packed_run/classes.npz")
    assert (classes(COINS).numpy() == RESULTS["objects classes"]).mean() > 0.98


@pytest.mark.slow
def test_pickled_networks_and_state_dicts():
    """Their weights were zeroed, to keep the files small."""
    old, states = (unpickled(STORED / f"{name}.pt.xz") for name in ("networks", "state_dicts"))
    old["classifier"] = old["classes"].segmenter
    for name, preset in (("deep", "deep"), ("objects", "objects"), ("classifier", "objects")):
        new = af.AFGraph(preset)
        old[name].load_state_dict(new.state_dict())
        backbones = (each.adjacency.edges.backbone.module for each in (old[name], new))
        next(backbones).load_state_dict(next(backbones).state_dict())
        assert agreement(old[name](COINS), LABELS[f"{preset} coins automatic"]) > 0.98
    assert (old["classes"](COINS).numpy() == RESULTS["objects classes"]).mean() > 0.98
    af.AFGraph("objects").load_state_dict(states["objects"])
    af.SegmentClasses(3, preset="objects").load_state_dict(states["objects classes"])
    classes = af.SegmentClasses(3, 5, preset="parallel")
    classes.load_state_dict(states["classes"])
    assert (classes(RESULTS["small"]).numpy() == RESULTS["classes"]).mean() > 0.98


@pytest.mark.usefixtures("folder")
def test_a_packed_run_resumes_with_its_classes_and_polygons(capsys):
    assert main(f"{RESUME} --classes packed_run/classes.npz --polygons --coco".split()) == 0
    assert "0 segmented, 3 already done" in capsys.readouterr().out
    with tarfile.open("packed_run/labels/shard.tar") as tar:
        assert tar.getnames() == ["./b/coins.labels.png", "a:1.labels.png", "tissue.labels.png"]
    tops = STORED / "packed_run", Path("packed_run")
    old, new = (json.loads((top / "coco.json").read_text()) for top in tops)
    assert (new["images"], new["annotations"]) == (old["images"], old["annotations"])
    for name in ("a_1", "b/coins", "tissue"):
        old, new = (json.loads((x / f"polygons/shard/{name}.geojson").read_text()) for x in tops)
        for before, after in zip(old["features"], new["features"], strict=True):
            assert after["geometry"] == before["geometry"]
            assert after["properties"].items() >= before["properties"].items()


@pytest.mark.usefixtures("folder")
def test_a_cache_of_the_watershed_opens_but_is_not_taken_for_another_models():
    """Its keys did not name the boundary model, so its entries are made anew beside the old."""
    (old,) = Path("cache").rglob("*.npz")
    command = "segment images/coins.png -o new --preset objects --cache cache --format npy"
    assert main(command.split()) == 0
    (new,) = set(Path("cache").rglob("*.npz")) - {old}
    assert agreement(*(af.Superpixels.load(each).labels()[0] for each in (old, new))) > 0.98
    labels = af.segment(COINS, preset="objects", superpixels=af.Superpixels.load(old))
    assert agreement(labels, LABELS["objects coins automatic"]) > 0.98


def test_a_slide_that_was_misread_is_redone_and_another_is_not(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    slides.svs("a.svs", photo(), ycbcr=True)
    slides.svs("b.svs", photo())
    command = ["segment", "a.svs", "b.svs", "-o", "out", "--preset", "parallel"]
    assert main(command) == 0
    (journal,) = Path("out/journal").glob("*.jsonl")
    journal.write_text(journal.read_text().replace('"reader": 4', '"reader": 2'))
    assert main(command) == 0
    assert "1 segmented, 1 already done" in capsys.readouterr().out
