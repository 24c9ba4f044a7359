import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.apps.view.review import Review
from afgraph_torch.apps.view.store import Store
from afgraph_torch.images.checked import cropped
from afgraph_torch.io.annotation_files import Annotation
from afgraph_torch.runs import correcting
from afgraph_torch.runs.calls import Call

from ..samples import matched, scattered, strokes, terrain
from .helpers import files_of, records_of, rows_of, save, segment

pytestmark = pytest.mark.usefixtures("short_fits")

WHOLE = np.s_[0:96, 0:128]


@pytest.fixture(autouse=True)
def images(in_empty_folder):
    for seed, name in enumerate("ab", 1):
        save(f"in/{name}.png", scattered(seed)[0])
        save(f"given/{name}.png", scattered(seed)[1].astype(np.uint8))
    save("examples/images/x.png", scattered(0)[0])
    save("examples/masks/x.png", scattered(0)[1].astype(np.uint8))


def correct(change, name="a", frame=0, box=WHOLE, folder="out"):
    """Edit a run's labels as the viewer does. `change` gets an annotation, and returns one."""
    review = Review(Path(folder))
    store = Store(review.corrections, review.sources, 0)
    (number,) = [n for n, x in enumerate(review.sources) if Path(x.path).stem == name]
    task = review.frames(number)[frame]._replace(name=store.tasks[number].name)
    image = cropped(task.read(af.AFGraph().options), box)
    corner = None if box == WHOLE else (box[1].start, box[0].start)
    stored, revision = store.load(task, corner, image)
    before = stored if review.classifier else review.objects(number, frame, box)
    store.save(task, corner, image, change(before), revision)


def reject_one_and_add_one(annotation):
    objects = annotation.objects * (annotation.objects != 1)
    objects[:3, :5] = 9
    classes = {x: name for x, name in annotation.classes.items() if x != 1}
    return annotation._replace(objects=objects, classes=classes | {9: "speck"})


def taken_back(annotation):
    return Annotation.empty(annotation.objects.shape)


def export(**flags):
    done = af.segment_files((), "out", **flags)
    assert (done.failures, done.n_segmented, done.out_of_date) == ([], 0, [])
    return done


@pytest.mark.slow
def test_every_export_shows_a_correction_and_none_does_once_it_is_taken_back():
    flags = "--table --pixel-size 0.5um --coco --polygons --rois --report --overlay boundaries"
    assert main(f"segment in -o out --examples examples {flags}".split()) == 0
    before = files_of("out")
    correct(reject_one_and_add_one)
    shutil.rmtree("examples")
    assert main(["segment", "-o", "out"]) == 0
    rows = rows_of("out/regions.csv")
    assert [(x["label"], x["corrected"]) for x in rows[:5]] == [
        *((label, "True") for label in "2345"),
        ("1", "False"),
    ]
    assert [rows[3][x] for x in ("class", "score", "physical_area")] == ["speck", "", "3.75"]
    assert float(rows[0]["score"]) > 0.4
    coco = json.loads(Path("out/coco.json").read_text())
    assert [x.get("corrected") for x in coco["images"]] == [True, None]
    assert coco["categories"][coco["annotations"][3]["category_id"] - 1]["name"] == "speck"
    feature = json.loads(Path("out/polygons/a.geojson").read_text())["features"][3]
    assert (feature["properties"]["area"], feature["properties"]["corrected"]) == (15, True)
    assert "corrected: True" in roifile.roiread("out/rois/a.zip")[3].props
    assert {x["image"]: x["corrected"] for x in rows_of("out/summary.csv")}["a.png"] == "True"
    after = files_of("out", "corrections")
    assert after["boundaries/a.png"] != before["boundaries/a.png"]
    assert after["labels/b.png"] == before["labels/b.png"]
    correct(taken_back)
    export()
    assert files_of("out", "corrections") == before
    assert not [*Path("out/journal/uncorrected").rglob("*.*")]


@pytest.mark.slow
def test_corrections_outlast_restarts_moves_and_refits_and_then_count_as_examples():
    first = af.segment_files("in", "out", examples="examples")
    correct(reject_one_and_add_one)
    again = af.segment_files("in", "out", examples="examples")
    expected = again.labels(again.records[0])
    assert (again.n_segmented, (expected == 5).sum()) == (0, 15)
    assert first.records[0].correction is None
    Path("in").rename("moved")
    af.segment_files("moved", "out", examples="examples")
    assert af.ObjectFinder.load("out/finder.npz").class_names == ("object",)
    refitted = af.segment_files("moved", "out", examples="examples", overwrite=True)
    assert af.ObjectFinder.load("out/finder.npz").class_names == ("object", "speck")
    assert (refitted.n_segmented, refitted.records[0].k) == (2, [4])
    assert np.array_equal(refitted.labels(refitted.records[0]) > 0, expected > 0)
    assert af.segment_files("moved", "out", examples="examples").n_segmented == 0
    words = Call.load(Path("out")).command(Path("out"))
    assert main(words[1:]) == 0


def test_a_correction_of_a_replaced_image_is_kept_but_not_applied():
    segment(k=None, labels="given")
    correct(reject_one_and_add_one)
    save("in/a.png", scattered(3)[0])
    done = segment(k=None, labels="given")
    assert any("not applied" in note for note in done.notes)
    assert (done.records[0].correction, Path("out/corrections/masks/a.png").exists()) == (
        None,
        True,
    )


def test_a_kill_while_correcting_loses_neither_the_models_labels_nor_the_correction(monkeypatch):
    segment(k=None, labels="given")
    before = files_of("out")
    correct(reject_one_and_add_one)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(correcting, "write_labels", interrupt)
        with pytest.raises(KeyboardInterrupt):
            export()
    assert export().records[0].k == [4]
    correct(taken_back)
    export()
    assert files_of("out", "corrections") == before


def test_a_damaged_correction_stops_the_run():
    segment()
    save("out/corrections/segments/masks/a.png", scattered(0)[0])
    with pytest.raises(ValueError, match="a.png is damaged"):
        export()


def test_a_named_folder_of_corrections_is_remembered_and_must_stay():
    Path("mine").mkdir()
    segment(k=None, labels="given", corrections="mine")
    correct(reject_one_and_add_one)
    assert segment(k=None, labels="given", overwrite=True).records[0].correction
    Path("mine").rename("elsewhere")
    with pytest.raises(ValueError, match="mine is missing"):
        export()
    assert export(corrections="elsewhere").records[0].correction


def test_windows_keep_objects_whole_across_their_edges():
    labels = np.zeros((96, 128), np.uint8)
    labels[10:20, 30:100], labels[50:60, 40:50], labels[70:80, 100:110] = 1, 2, 3
    save("given/a.png", labels)
    segment(k=None, labels="given", format="tif")
    correct(lambda x: x._replace(objects=x.objects * (x.objects != 2)), box=np.s_[0:64, 0:64])
    correct(lambda x: x._replace(objects=x.objects * (x.objects != 2)), box=np.s_[0:96, 32:128])
    assert np.array_equal(export().labels(export().records[0]), labels * (labels == 1))


def test_segments_without_a_background_and_packs_and_frames():
    with tarfile.open("shard.tar", "w") as tar:
        tar.add("in")
    segment("shard.tar", k=3, pack=True)
    correct(lambda x: x._replace(objects=x.objects.clip(0, 2)))
    done = export(table=True)
    assert [len(np.unique(done.labels(x))) for x in done.records] == [2, 3]
    assert not [*Path("out/labels").rglob("*.png")]

    save("lapse.tif", np.stack([scattered(1)[0]] * 3))
    save("maps/lapse.tif", np.stack([scattered(1)[1].astype(np.uint8)] * 3))
    af.segment_files("lapse.tif", "linked", labels="maps", stack=True, link=True, table=True)
    correct(reject_one_and_add_one, "lapse", 2, folder="linked")
    af.segment_files((), "linked")
    assert (tifffile.imread("linked/labels/lapse.tif")[:, 0, 0] > 0).tolist() == [
        False,
        False,
        True,
    ]
    assert {row["corrected"] for row in rows_of("linked/tracks.csv")} == {"True"}


def test_strokes_correct_a_class_map_and_its_fractions():
    image, truth = terrain(0)
    save("fields/a.png", image)
    save("strokes/a.png", strokes(truth))
    af.segment_files("fields", "out", scribbles="strokes", report=True)
    assert 0 < float(rows_of("out/summary.csv")[0]["doubt"]) < 0.3
    correct(lambda x: Annotation(np.ones(truth.shape, int), {1: "class 5"}, []))
    export()
    assert [(x["share"], x["corrected"]) for x in rows_of("out/fractions.csv")][2] == (
        "1.0",
        "True",
    )


def test_without_inputs_only_exports_are_made():
    with pytest.raises(ValueError, match="nothing to segment"):
        export()
    segment()
    for flags in ({"k": 3}, {"overwrite": True}, {"preset": "deep"}):
        with pytest.raises(ValueError, match="need.* inputs"):
            export(**flags)
    steps = []
    export(overlay="ucm", progress=lambda *step: steps.append(step))
    assert Path("out/ucm/a.png").exists()
    assert ("exporting", 2, 2) in steps


def test_the_report_puts_the_odd_image_first_and_keeps_names_as_text():
    for seed in range(3, 8):
        save(f"in/{seed}.png", scattered(seed)[0])
        save(f"given/{seed}.png", scattered(seed)[1].astype(np.uint8))
    save("given/b.png", np.ones((96, 128), np.uint8) - np.eye(96, 128, dtype=np.uint8))
    Path("in/<script>.png").write_bytes(b"")
    af.segment_files("in", "out", labels="given", report=True)
    first, *others = rows_of("out/summary.csv")
    assert [first[x] for x in ("image", "count", "median_size", "doubt")] == [
        "b.png",
        "1",
        "12192.0",
        "",
    ]
    assert "large objects" in first["unusual"]
    assert {(x["count"], x["unusual"]) for x in others} == {("4", "")}
    page = Path("out/index.html").read_text()
    assert ("\\u003cscript>.png" in page, "<script>.png" in page) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("source", [{"examples": "examples"}, {"labels": "given"}, {}])
def test_large_objects_and_those_on_the_border_can_be_dropped(source):
    image, discs, _ = scattered(1)
    left = np.argwhere(discs)[:, 1].min() + 3
    save("in/a.png", image[:, left:])
    save("given/a.png", discs[:, left:].astype(np.uint8))
    flags = {"preset": "objects", "table": True, **source}
    done = af.segment_files("in/a.png", "out", exclude_border=True, **flags)
    inner = [not (discs[:, left] == x).any() for x in np.unique(discs)[1:]]
    labels = done.labels(done.records[0])
    assert list(map(bool, matched(labels + (not source), discs[:, left:]))) == inner
    assert {row["touches_border"] for row in rows_of("out/regions.csv")} == {"False"}
    af.segment_files("in/a.png", "out", max_size=20, overwrite=True, **flags)
    assert all(int(row["area"]) <= 20 for row in rows_of("out/regions.csv"))
    assert len(rows_of("out/regions.csv")) == records_of("out")["a"].k[0] < 3
