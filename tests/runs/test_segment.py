import csv
import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from PIL import Image

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.io.labels import write_labels
from afgraph_torch.runs.folder import RunFolder, records_in
from afgraph_torch.superpixels import paper

from ..samples import photo, shapes
from .helpers import records_of
from .ranks import on_two_ranks


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in" / "sub").mkdir(parents=True)
    Image.fromarray(photo()).save("in/sub/b.jpg")
    Image.fromarray(shapes()[0]).save("in/a.png")
    return tmp_path


def segment(*flags, output="out"):
    return main(["segment", "in", "-o", output, "--device", "cpu", *flags])


def labels_in(folder):
    paths = (folder / "labels").rglob("*.png")
    return {path.relative_to(folder): np.array(Image.open(path)).tolist() for path in paths}


def test_the_tree_is_mirrored_and_holds_the_librarys_labels(folder, capsys):
    assert segment("-k", "5") == 0
    assert np.array_equal(Image.open("out/labels/sub/b.png"), af.segment("in/sub/b.jpg", 5))
    with open("out/records.csv") as file:
        rows = [(row["name"], row["k"], row["width"]) for row in csv.DictReader(file)]
    assert rows == [("a", "5", "64"), ("sub/b", "5", "120")]
    assert "image/s" not in capsys.readouterr().err


def test_every_output(folder):
    flags = "-k 2,6 --format npy --overlay boundaries,mean,ucm --contact-sheet --min-size 40"
    assert segment(*flags.split(), "--connected") == 0
    labels, pixels = np.load("out/labels/k6/sub/b.npy"), np.array(Image.open("in/sub/b.jpg"))
    assert np.bincount(labels.ravel()).min() >= 40
    painted = np.array(Image.open("out/mean/k6/sub/b.png"))
    assert np.abs(painted[labels == 1] - pixels[labels == 1].mean(0)).max() <= 0.5
    drawn = (np.array(Image.open("out/boundaries/k6/sub/b.png")) != pixels).any(-1)
    assert drawn[1:][labels[1:] != labels[:-1]].all()
    assert Image.open("out/ucm/a.png").size == (64, 48)
    assert 'src="thumbnails/k2/sub/b.jpg"' in (folder / "out/index.html").read_text()


def test_many_labels_need_sixteen_bits(tmp_path):
    labels = np.arange(600).reshape(20, 30)
    write_labels(tmp_path / "a.png", labels)
    assert np.array_equal(Image.open(tmp_path / "a.png"), labels)


def test_bad_files_are_named_as_text_and_stop_nothing(folder, capsys):
    (folder / "in/=<script>.jpg").write_text("no image")
    Image.fromarray(photo()).save("in/a.jpg")
    assert segment("--contact-sheet") == 1
    assert "=<script>.jpg: it is not an image" in capsys.readouterr().err
    assert sorted(map(str, labels_in(folder / "out"))) == [
        "labels/a.jpg.png", "labels/a.png.png", "labels/sub/b.png"
    ]  # fmt: skip
    assert "<script>" not in (folder / "out/index.html").read_text()
    assert "\n'=<script>," in (folder / "out/records.csv").read_text()


def test_only_changed_inputs_and_lost_results_are_redone(folder, capsys):
    segment(output="in/out")
    segment(output="in/out")
    assert "0 segmented, 2 already done" in capsys.readouterr().out
    Image.fromarray(photo()).save("in/a.png")
    segment(output="in/out")
    assert "1 segmented, 1 already done" in capsys.readouterr().out
    assert Image.open("in/out/labels/a.png").size == (120, 80)
    (folder / "in/out/labels/sub/b.png").write_bytes(b"")
    segment(output="in/out")
    assert Image.open("in/out/labels/sub/b.png").size == (120, 80)


def test_other_options_need_overwrite(folder, capsys):
    segment("-k", "2", "--overlay", "mean")
    (folder / "out/mean/mine.txt").write_text("kept")
    before = labels_in(folder / "out")
    assert segment("-k", "3") == 2
    assert "counts=[2], not [3]" in capsys.readouterr().err
    assert labels_in(folder / "out") == before
    assert segment("-k", "3", "--overwrite") == 0
    assert np.max(Image.open("out/labels/a.png")) == 2
    assert [path.name for path in (folder / "out/mean").rglob("*.*")] == ["mine.txt"]


def test_inputs_are_never_overwritten(folder, capsys):
    os.renames("in", "out/labels")
    assert main(["segment", "out/labels", "-o", "out", "--overwrite"]) == 2
    assert "where results go" in capsys.readouterr().err
    assert Image.open("out/labels/a.png").mode == "RGB"


def test_two_runs_cannot_share_a_folder(folder, capsys):
    with RunFolder(folder / "out").locked():
        assert segment() == 2
    assert "another run" in capsys.readouterr().err


def test_a_full_disk_stops_the_run_and_leaves_no_half_file(folder, monkeypatch, capsys):
    def full(file, *args):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr("afgraph_torch.io.labels.write_png", full)
        assert segment() == 2
    assert "make room" in capsys.readouterr().err
    assert not [path for path in (folder / "out/labels").rglob("*") if path.is_file()]
    assert segment() == 0


def test_run_format_version_1_is_resumed(folder, capsys):
    segment()
    (journal,) = (folder / "out/journal").glob("*.jsonl")
    journal.write_bytes(journal.read_bytes()[:-20])  # a torn last line
    outputs = {"counts": [], "format": "png", "overlays": [], "contact_sheet": False}
    settings = outputs | {"connected": False, "min_size": None, "seed": 0}
    (folder / "out/run.json").write_text(json.dumps({"format_version": 1, "settings": settings}))
    assert segment() == 0
    assert "1 segmented, 1 already done" in capsys.readouterr().out


def test_the_cache_is_used_and_mended(folder, monkeypatch):
    segment("--cache", "kept")
    entries = sorted((folder / "kept").rglob("*.npz"))
    entries[0].write_bytes(entries[0].read_bytes()[:200])
    calls, real = [], paper._label_maps
    monkeypatch.setattr(paper, "_label_maps", lambda *args: calls.append(1) or real(*args))
    segment("--cache", "kept", output="again")
    assert len(calls) == 1
    assert labels_in(folder / "again") == labels_in(folder / "out")
    segment("--cache", "kept", "--preset", "fast", output="other")
    assert len(calls) == 3


@pytest.mark.slow
def test_a_killed_run_resumes_on_two_ranks_with_the_same_labels(folder):
    for index in range(14):
        Image.fromarray(photo(size=(100 + index, 80))).save(f"in/{index}.png")
    assert segment(output="unbroken") == 0
    arguments = ["segment", "in", "-o", "out", "--device", "cpu"]
    with subprocess.Popen([sys.executable, "-m", "afgraph_torch", *arguments]) as process:
        while process.poll() is None and not records_of(folder / "out"):
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    finished = len(records_of(folder / "out"))
    assert 0 < finished < 16
    result = on_two_ranks(*arguments)
    assert f"{16 - finished} segmented, {finished} already done" in result.stdout, result.stderr
    assert labels_in(folder / "out") == labels_in(folder / "unbroken")


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "afgraph_torch", "segment", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"torch", "numba", "numpy"}


def test_a_record_that_lost_its_line_end_survives_folding(tmp_path):
    (tmp_path / "journal").mkdir()
    lines = b'{"name": "b", "input": "b"}\n{"name": "a", "input": "a"}'
    (tmp_path / "journal/000000001-0.jsonl").write_bytes(lines)
    records_in(tmp_path).fold()
    assert list(records_of(tmp_path)) == ["a", "b"]


@pytest.mark.slow
def test_overlays_are_added_to_a_finished_run(folder, capsys):
    flags = ["-k", "3,5", "--min-size", "30"]
    overlays = ["--overlay", "boundaries,mean,ucm", "--contact-sheet"]
    assert segment(*flags, *overlays, output="fresh") == segment(*flags) == 0
    written = (folder / "out/labels/k3/a.png").stat().st_mtime_ns
    capsys.readouterr()
    assert segment(*flags, *overlays) == 0
    assert "0 segmented, 2 already done" in capsys.readouterr().out
    assert (folder / "out/labels/k3/a.png").stat().st_mtime_ns == written
    for pattern in ("*.png", "*.jpg", "*.html"):
        for path in (folder / "fresh").rglob(pattern):
            assert (
                folder / "out" / path.relative_to(folder / "fresh")
            ).read_bytes() == path.read_bytes()

    Image.fromarray(photo()).save("in/a.png")
    assert segment(*flags) == 0
    assert "--overlay mean are now out of date" in capsys.readouterr().out
    assert [path.name for path in (folder / "out/mean/k3").rglob("*.png")] == ["b.png"]
    assert segment(*flags, "--overwrite") == 0
    assert sorted(os.listdir("out")) == ["journal", "labels", "records.csv", "run.json"]
