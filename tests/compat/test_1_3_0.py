"""Everything under `1.3.0/` was written by release 1.3.0, from drawn images."""

import json
import re
import tarfile
from pathlib import Path

import numpy as np
import pytest

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.apps.view.review import Review
from afgraph_torch.io.annotation_files import read_annotation
from afgraph_torch.io.identity import fingerprint

from ..runs.helpers import files_of, rows_of
from ..samples import agreement, finds_exactly, scattered
from .test_pickles import unpickled

STORED = Path(__file__).with_name("1.3.0")
RUNS = {
    "found": "images --examples found/finder.npz --table --polygons --coco --proposals 3 "
    "--overlay boundaries,ucm --contact-sheet",
    "classes": "images --preset parallel -k 2,4 --format tif --classes 2 --table --pixel-size 3mm "
    "--polygons --coco --overlay mean",
    "stack": "stack.tif --preset objects --stack --link --table --polygons",
    "linked": "frames --preset objects --link --table",
}


@pytest.fixture(params=RUNS)
def run(request, tmp_path, monkeypatch):
    """The name of an unpacked run, whose records point at the unpacked images."""
    monkeypatch.chdir(tmp_path)
    with tarfile.open(STORED / "runs.tar.xz") as archive:
        archive.extractall(filter="data")
    (journal,) = Path(request.param, "journal").glob("*.jsonl")
    records = [json.loads(line) for line in journal.read_text().splitlines()]
    for record in records:
        record["input"] = str(tmp_path / Path(record["input"]).relative_to("/tmp/data"))
        record["fingerprint"] = fingerprint(record["input"])
    journal.write_text("".join(json.dumps(record) + "\n" for record in records))
    return request.param


def contents(folder):
    """Without the opaque stamp in polygons and class maps, and a PNG's checksum of it.

    Label PNGs are compressed in another way now, so their values count. So do those of the
    classes' centres, whose last bits depend on the CPU. A COCO file names its release.
    """
    stamp = re.compile(rb'made.from.{1,4}[0-9a-f]{16}.{4}|"version": "[\d.]+"', re.DOTALL)
    found = {name: stamp.sub(b"", content) for name, content in files_of(folder).items()}
    if "classes.npz" in found:
        with np.load(Path(folder, "classes.npz")) as stored:
            found["classes.npz"] = stored["centres"].round(3).tolist()
    pngs = [name for name in found if name.startswith("labels/") and name.endswith(".png")]
    return found | {name: af.read_labels(Path(folder, name)).tolist() for name in pngs}


@pytest.mark.slow
def test_a_run_resumes_with_the_same_contents(run, capsys):
    before = contents(run)
    assert main(f"segment {RUNS[run]} -o {run} --device cpu".split()) == 0
    assert "0 segmented" in capsys.readouterr().out
    after = contents(run)
    assert [name for name in before | after if before.get(name) != after.get(name)] == []


def test_a_run_opens_for_review_and_exports_without_its_inputs_at_the_same_scale(run):
    assert Review(Path(run)).objects(0, 0, np.s_[0:8, 0:8]).objects.shape == (8, 8)
    table = next(Path(run).glob("regions*.csv"))
    before = rows_of(table)
    done = af.segment_files((), run, report=True)
    assert (done.failures, len(rows_of(f"{run}/summary.csv")) > 0) == ([], True)
    for name in ("area", "physical_area", "score"):
        assert [row.get(name) for row in rows_of(table)] == [row.get(name) for row in before]


def test_overwrite_removes_all_that_it_wrote_and_no_more(run):
    Path(run, "polygons").mkdir(exist_ok=True)
    Path(run, "polygons/mine.geojson").write_text("{}")
    af.segment_files("frames/t0.png", run, preset="parallel", k=3, overwrite=True)
    assert set(files_of(run)) == {"labels/t0.png", "polygons/mine.geojson"}


def test_pickled_results():
    stored = unpickled(STORED / "pickles.pt.xz")
    assert isinstance(stored["proposals"], af.Proposals)
    assert isinstance(stored["objects"], af.Objects)
    assert stored["objects"].labels.max() == len(stored["objects"].scores)
    assert stored["fitted"].category_ids == {}


def test_a_finder():
    finder, (image, discs, _) = af.ObjectFinder.load(STORED / "finder.npz"), scattered(4)
    assert (finder.class_names, finder.held_out_f1) == (("disc",), 1)
    assert finds_exactly(finder(image), discs)


def test_a_mask_of_the_viewer():
    objects, classes, complete = read_annotation(STORED / "mask.png")
    assert (objects == scattered(0)[1]).all()
    assert (set(classes.values()), complete) == ({"disc"}, [[0, 0, 128, 64]])


def test_pickled_embeddings_merge_again_as_they_did():
    for embedding, labels in unpickled(STORED / "embeddings.pt.xz").values():
        assert embedding.cut(4).equal(labels.long())
        (solution,) = embedding._parts
        (agglomeration,) = solution.graph.agglomerations
        stored, agglomeration._tree = agglomeration.tree(), None
        assert agreement(agglomeration.tree().cut(4), stored.cut(4)) == 1
