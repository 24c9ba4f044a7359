"""A run loses no result, and touches no file that is not its own."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import afgraph_torch as af
from afgraph_torch.io import writing

from .helpers import block, files_of, rows_of, save, segment

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@contextmanager
def disk_with_room_for(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [{}, {"stack": True, "link": True}])
def test_a_missing_input_keeps_its_results(flags):
    paths = [save(f"drive/{name}.tif", [block()] * 5) for name in "ab"]
    segment(paths, table=True, polygons=True, **flags)
    before = files_of("out")
    os.rename("drive", "unmounted")
    assert len(segment(paths, table=True, polygons=True, **flags).failures) == 2
    with pytest.raises(ValueError, match="would lose its results"):
        segment(paths, overwrite=True, **flags)
    assert files_of("out") == before
    os.rename("unmounted", "drive")
    assert not segment(paths, table=True, polygons=True, **flags).failures


def test_only_the_same_content_counts_as_moved():
    for day, left in (("monday", 400), ("tuesday", 700)):
        pixels = np.zeros((900, 900), np.uint8)
        pixels[333:335, left] = 255
        segment(save(f"{day}/a.tif", pixels).parent, working_pixels=2000)
        shutil.move(day, f"{day}, filed")
    assert len(rows_of("out/records.csv")) == 2
    assert len(segment("tuesday, filed", working_pixels=2000).records) == 2


@pytest.mark.parametrize("name", ["polygons/a.geojson", "regions.csv", "boundaries/a.png"])
def test_a_file_that_no_run_wrote_is_neither_replaced_nor_deleted(name):
    save("in/a.png", block())
    segment()
    (own := Path("out", name)).parent.mkdir(exist_ok=True)
    own.write_text("mine")
    (failure,) = segment(table=True, polygons=True, overlay="boundaries").failures
    assert "was not written by a run" in failure
    segment(k=3, overwrite=True)
    assert set(files_of("out")) == {"labels/a.png", name}
    assert own.read_text() == "mine"


def test_a_run_never_changes_what_it_reads():
    save("in/a.png", block())
    segment()
    before = files_of("out")
    with pytest.raises(ValueError, match="lies where results go"):
        segment("out/labels", overwrite=True)
    with pytest.raises(ValueError, match="lies where results go"):
        segment(labels="out/labels", k=None, overwrite=True)
    assert files_of("out") == before


NOISE = np.random.default_rng(0).integers(0, 255, (64, 64), np.uint8)
WRITERS = {
    **{f"a.{x}": lambda path: af.write_labels(path, NOISE) for x in ("png", "tif", "npy")},
    **{
        f"b.{x}": lambda path: writing.write_image(path, Image.fromarray(NOISE))
        for x in ("png", "jpg")
    },
    "a.csv": lambda path: writing.write_csv(path, NOISE),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_write_that_lacks_its_last_bytes_fails_and_keeps_the_old_file(name):
    WRITERS[name](path := Path(name))
    size = path.stat().st_size
    path.write_text("old")
    with disk_with_room_for(size - 3), pytest.raises(OSError, match="too large"):
        WRITERS[name](path)
    assert (os.listdir(), path.read_text()) == ([name], "old")


def test_a_journal_line_that_does_not_fit_stops_the_run():
    for number in range(8):
        save(f"in/{number}.png", block())
    segment(output="one")
    size = sum(path.stat().st_size for path in Path("one/journal").glob("*.jsonl"))
    with disk_with_room_for(size - 60), pytest.raises(OSError, match="make room"):
        segment()
    run = segment()
    assert (run.n_already_done, run.n_segmented) == (7, 1)
