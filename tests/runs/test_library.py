"""`segment_files`, and exports from outside the package."""

import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import afgraph_torch as af
from afgraph_torch.apps.cli import main, make_parser
from afgraph_torch.runs.flags import Flags
from afgraph_torch.runs.options import KEYWORDS

from ..samples import finds_exactly, scattered
from .helpers import block, files_of, rows_of, save, segment

COMMAND = "segment in -o out --preset parallel -k 2 --device cpu"


@pytest.fixture(autouse=True)
def inputs(in_empty_folder):
    save("in/a.png", block())
    save("in/sub/b.png", block(14))


@dataclass
class Counts(af.Export):
    """A whole format: a file for each image, and their sum."""

    factor: int = 1

    def item_files(self, item):
        return [f"counts/{item.name}.txt"]

    def write_item(self, item, paths):
        paths[0].write_text(str(self.factor * np.count_nonzero(item.labels)))

    def run_files(self, run):
        return ["total.txt"]

    def write_run(self, run, paths):
        counts = (run.folder.path / self.item_files(item)[0] for item in run.items())
        paths[0].write_text(str(sum(int(path.read_text()) for path in counts)))


def test_it_prints_nothing_and_returns_typed_records(capfd):
    Path("in/c.png").write_text("no image")
    run = segment(table=True)
    assert capfd.readouterr() == ("", "")
    assert [(x.name, x.k, x.size) for x in run.records if not x.error] == [
        ("a", [2], (32, 40)),
        ("sub/b", [2], (32, 40)),
    ]
    assert ["c.png" in each for each in run.failures] == [True]
    assert np.array_equal(run.labels(run.records[-1]), block(14) == 200)


def test_the_command_needs_no_standard_streams(monkeypatch):
    monkeypatch.setattr("sys.stdout", None)
    monkeypatch.setattr("sys.stderr", None)
    Path("in/c.png").write_text("no image")
    assert main(COMMAND.split()) == 1
    assert Path("out/labels/a.png").exists()


def test_the_command_and_the_library_go_on_from_each_other(capsys):
    segment(table=True)
    save("in/c.png", block(2))
    assert main(COMMAND.split()) == 0
    printed = capsys.readouterr().out
    assert "1 segmented, 2 already done" in printed
    assert "--table are now out of date" in printed
    run = segment(table=True)
    assert (run.n_segmented, run.n_already_done, run.out_of_date) == (0, 3, [])
    assert len(rows_of("out/regions.csv")) == 6


def test_every_flag_is_a_typed_keyword():
    flags = vars(make_parser().parse_args(COMMAND.split())).keys()
    assert set(KEYWORDS) <= flags & Flags.__annotations__.keys()
    with pytest.raises(ValueError, match="table"):
        segment(tabel=True)


def test_a_model_with_a_stage_of_ones_own():
    model = af.AFGraph("parallel", selector=lambda nodes: nodes.areas < 50)
    options = copy.copy(model.options)
    run = af.segment_files("in", "out", model=model, k=2, batch_size=1)
    assert np.array_equal(run.labels(run.records[0]), model("in/a.png", 2))
    assert model.options == options
    assert af.segment_files("in", "out", model=model, k=2).n_already_done == 2
    with pytest.raises(ValueError, match="overwrite"):
        segment()
    with pytest.raises(ValueError, match="does not go with model="):
        segment(model=model)


@pytest.mark.slow
@pytest.mark.usefixtures("short_fits")
def test_a_finder_as_the_model():
    finder, (image, discs, _) = af.ObjectFinder().fit(*scattered(0)[:2]), scattered(1)
    run = af.segment_files(save("c.png", image), "out", model=finder, table=True)
    assert finds_exactly(run.labels(run.records[0]), discs)
    assert len(rows_of("out/regions.csv")) == 4


def test_one_class_adds_a_format():
    segment(exports=[Counts()])
    assert files_of("out", "labels") == {
        "counts/a.txt": b"120",
        "counts/sub/b.txt": b"120",
        "total.txt": b"240",
    }
    untouched = Path("out/counts/sub/b.txt").stat().st_mtime_ns
    save("in/a.png", block(height=5))
    assert segment().out_of_date == ["Counts"]
    segment(exports=[Counts()])
    assert Path("out/total.txt").read_text() == "180"
    assert Path("out/counts/sub/b.txt").stat().st_mtime_ns == untouched
    segment(exports=[Counts(2)])
    assert Path("out/total.txt").read_text() == "360"
    segment(overwrite=True)
    assert files_of("out", "labels") == {}


def test_an_exports_failure_is_that_images_own():
    class Picky(Counts):
        def write_item(self, item, paths):
            paths[0].write_text("half")
            if item.name == "a":
                raise RuntimeError("no")

        def run_files(self, run):
            return []

    (failure,) = segment(exports=[Picky()]).failures
    assert "a.png: RuntimeError: no" in failure
    assert list(files_of("out", "labels")) == ["counts/sub/b.txt"]


def test_an_export_stays_in_the_folder():
    class Escaping(Counts):
        def run_files(self, run):
            return ["../total.txt"]

    assert "no place for a result" in segment(exports=[Escaping()]).failures[0]
    assert not Path("total.txt").exists()
