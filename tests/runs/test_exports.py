import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as runs
from pycocotools.coco import COCO

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.runs.exports import classes

from ..samples import agreement, shapes
from .ranks import on_two_ranks

NAMES = ("a", "b", "sub/c")
TRUTHS = dict(zip(NAMES, (shapes()[1], shapes()[1][::-1], shapes()[1].T), strict=True))
COMMAND = "segment in -o out -k 4 --device cpu --transparency mask"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in/sub").mkdir(parents=True)
    pixels = shapes()[0]
    for name, each in zip(NAMES, (pixels, pixels[::-1], pixels.swapaxes(0, 1)), strict=True):
        image = Image.fromarray(each).convert("RGBA")
        image.paste(0, (0, 0, 3, 3))
        image.save(f"in/{name}.png")


def run(flags):
    return main(f"{COMMAND} {flags}".split())


def read(path):
    return read_label_maps(Path(path))[0]


def results(folder):
    paths = [*Path(folder).glob("coco*"), *Path(folder, "classes").rglob("*.png")]
    return {
        x.relative_to(folder): x.read_text() if x.suffix == ".json" else read(x).tolist()
        for x in paths
    }


def test_classes_are_shared_and_coco_decodes_to_the_labels():
    assert run("--classes 4 --coco") == 0
    found = np.concatenate([read(f"out/classes/{name}.png")[3:].ravel() for name in NAMES])
    assert agreement(found, np.concatenate([TRUTHS[name][3:].ravel() for name in NAMES])) > 0.95
    assert len({tuple(Image.open(f"out/classes/{name}.png").getpalette()) for name in NAMES}) == 1
    assert Image.open("out/classes.jpg").size == (4 * 116, 4 * 116)
    coco = COCO("out/coco.json")
    assert len(coco.cats) == 4
    for image, name in zip(coco.imgs.values(), NAMES, strict=True):
        assert image["file_name"] == f"{name}.png"
        annotations = coco.loadAnns(coco.getAnnIds(image["id"]))
        for key, kind, shift in (("label", "labels", 1), ("category_id", "classes", 0)):
            painted = sum(coco.annToMask(each) * (each[key] + shift) for each in annotations)
            assert np.array_equal(painted, read(f"out/{kind}/{name}.png") + 1)


@pytest.mark.parametrize("seed", range(8))
def test_runs_boxes_and_areas_are_pycocotools_own(seed):
    random = np.random.default_rng(seed)
    labels = (
        random.integers(-1, 3, random.integers(1, 9, 2)).repeat(1 + 9 * seed, 0).repeat(1 + seed, 1)
    )
    segments = af.coco_annotations(labels)
    assert [each["label"] for each in segments] == sorted(set(labels.ravel()) - {-1})
    for each in segments:
        theirs = runs.encode(np.asfortranarray(labels == each["label"], np.uint8))
        assert each["segmentation"]["counts"] == theirs["counts"].decode()
        assert (each["bbox"], each["area"]) == (runs.toBbox(theirs).tolist(), runs.area(theirs))


@pytest.mark.slow
def test_a_restart_and_two_ranks_end_as_an_unbroken_run(monkeypatch, capsys):
    assert run("--classes 4 --coco -o unbroken") == 0
    assert main([*COMMAND.replace(" in ", " in/a.png ").split(), "--classes", "2", "--coco"]) == 0
    assert run("") == 0
    assert "--coco are now out of date" in capsys.readouterr().out
    assert on_two_ranks(*COMMAND.split(), "--classes", "4", "--coco").returncode == 0
    assert results("out") == results("unbroken")
    Path("out/classes/b.png").write_bytes(b"torn")
    monkeypatch.setattr(classes, "describe_segments", lambda *_, **__: 1 / 0)
    assert run("--classes 4 --coco") == 0
    assert results("out") == results("unbroken")
    assert run("-k 5 --overwrite") == 0
    assert not results("out")


@pytest.mark.slow
def test_fitted_classes_apply_to_new_images_at_each_k():
    assert run("--classes 4") == 0
    Path("in/b.png").unlink()
    assert run("--classes out/classes.npz -o new -k 6 --coco") == 0
    expected = read("out/classes/a.png")
    assert np.array_equal(read("new/classes/k4/a.png"), expected)
    assert np.array_equal(af.SegmentClasses.load("out/classes.npz")("in/a.png"), expected)
    assert len(json.loads(Path("new/coco_k6.json").read_text())["annotations"]) == 12
