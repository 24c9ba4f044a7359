import csv
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage.draw import disk

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.io.stacks import Stack
from afgraph_torch.runs.routes import Route

from ..samples import agreement

pytestmark = pytest.mark.usefixtures("short_fits")

PLACES = np.array([[16, 14], [20, 50], [46, 30]])


def scene(time, radii=None):
    """Three moving discs, of which the first outgrows the second; and their true labels."""
    truth = np.zeros((64, 80), np.int64)
    for label, (place, radius) in enumerate(
        zip(PLACES, radii or (6 + time, 8.5, 10), strict=True), 1
    ):
        truth[disk(np.add(place, (0, 2 * time)), radius)] = label
    noise = np.random.default_rng(time).normal(0, 2, truth.shape)
    return (np.where(truth > 0, 210, 40) + noise).astype(np.uint8), truth


FRAMES, TRUTHS = map(np.array, zip(*map(scene, range(5)), strict=True))


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*flags):
    return main(["segment", *flags, "-o", "out", "--preset", "objects"])


def rows(name):
    return list(csv.DictReader(Path("out", name).read_text().splitlines()))


def pages(path, frames=FRAMES):
    first, *rest = map(Image.fromarray, frames)
    first.save(path, save_all=True, append_images=rest, duration=40, lossless=True)


def page_by_page(path):
    with tifffile.TiffWriter(path) as tiff:
        for each in FRAMES:
            tiff.write(each)


WRITERS = {
    "pillow.tif": pages,
    "a.gif": pages,
    "a.webp": pages,
    "a.png": pages,
    "shaped.tif": lambda path: tifffile.imwrite(path, FRAMES),
    "series.tif": page_by_page,
    "imagej.tif": lambda path: tifffile.imwrite(
        path, FRAMES, imagej=True, truncate=True, metadata={"axes": "TYX"}
    ),
    "a.ome.tif": lambda path: tifffile.imwrite(path, FRAMES, metadata={"axes": "TYX"}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_stack_is_read_in_any_order(name):
    WRITERS[name](name)
    stack = Stack(name)
    assert (stack.header.count, stack.origin.unread_frames) == (5, 0)
    for number in (3, 0, 4, 2, 1):
        assert np.array_equal(stack.read(number).pixels[..., 0], FRAMES[number])


def test_labels_last_only_with_link_which_can_be_added(capsys):
    pages("a.gif")
    assert run("a.gif", "--stack", "--overlay", "boundaries") == 0
    assert len(set(tifffile.imread("out/labels/a.tif")[:, 16, 17])) > 1
    assert run("a.gif", "--stack", "--link", "--table", "--polygons", "--coco") == 0
    assert "0 segmented, 5 already done" in capsys.readouterr().out
    with tifffile.TiffFile("out/labels/a.tif") as tiff:
        labels = tiff.asarray()
        assert (tiff.series[0].axes, tiff.imagej_metadata["finterval"]) == ("TYX", 0.04)
    assert len(set(labels[:, 16, 17])) == 1
    assert agreement(labels, TRUTHS) > 0.97
    assert len([*Path("out/boundaries/a").iterdir()]) == 5
    expected = [(t, n, (x == n).sum()) for t, x in enumerate(labels) for n in range(4)]
    table = [(int(x["frame"]), int(x["label"]), int(x["area"])) for x in rows("regions.csv")]
    paths = sorted(Path("out/polygons/a").iterdir())
    polygons = [x["properties"] for path in paths for x in json.loads(path.read_text())["features"]]
    for entries in (polygons, json.loads(Path("out/coco.json").read_text())["annotations"]):
        assert sorted((x["frame"], x["label"], x["area"]) for x in entries) == expected
    assert sorted(table) == expected
    tracks = rows("tracks.csv")[1:]
    assert {(x["image"], x["first_frame"], x["last_frame"]) for x in tracks} == {
        ("a.gif", "0", "4")
    }
    assert [float(x["path_length"]) for x in tracks] == pytest.approx([8] * 3, abs=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["TZCYX", "ZTCYX"])
def test_a_hyperstack_keeps_its_axes_and_spacing_and_links_both(axes):
    radii = [(5, 6, 7), (7, 8, 10), (6, 5, 6)]
    images, truth = np.moveaxis([[scene(t, own) for own in radii] for t in range(2)], 2, 0)
    pixels = np.stack([images, images // 2], 2).astype(np.uint16)
    if axes == "TZCYX":
        metadata = {"axes": axes, "unit": "um", "spacing": 3, "finterval": 60}
        tifffile.imwrite("a.tif", pixels, imagej=True, resolution=(2, 2), metadata=metadata)
    else:
        sizes = {
            "PhysicalSizeX": 0.5,
            "PhysicalSizeY": 0.5,
            "PhysicalSizeZ": 3,
            "TimeIncrement": 60,
        }
        tifffile.imwrite("a.tif", pixels.swapaxes(0, 1), ome=True, metadata={"axes": axes, **sizes})
    assert run("a.tif", "--stack", "--link", "--table") == 0
    ours, theirs = Stack("out/labels/a.tif"), Stack("a.tif")
    assert (ours.header, ours.origin.pixel_size) == (theirs.header, theirs.origin.pixel_size)
    assert list(ours.header.axes) == list(axes[:2])
    assert ours.header.spacing[:2] == (3, 60)
    labels = tifffile.imread("out/labels/a.tif").swapaxes(0, int(axes[0] == "Z"))
    assert agreement(labels, truth) > 0.95
    table = rows("regions.csv")
    assert {(x["frame"], x["slice"]) for x in table} == {(t, z) for t in "01" for z in "012"}
    assert all(
        0.49 < float(x["intensity_mean-1"]) / float(x["intensity_mean-0"]) <= 0.5 for x in table
    )
    tracks = rows("tracks.csv")
    assert len(tracks) == 4
    for row in tracks[1:]:
        assert float(row["volume"]) == (labels == int(row["label"])).sum() / 2
        assert float(row["physical_volume"]) == float(row["volume"]) * 0.75
        assert float(row["physical_path_length"]) == pytest.approx(1, abs=0.15)


def test_plain_pages_can_be_slices_and_share_one_range():
    dimming = FRAMES * np.array([30, 30, 30, 30, 15], np.uint16)[:, None, None]
    tifffile.imwrite("a.tif", dimming)
    assert run("a.tif", "--stack", "--link", "z", "--table", "--pixel-size", "1,1,2um") == 0
    assert len({x["range"] for x in rows("records.csv")}) == 1
    assert Stack("out/labels/a.tif").header.axes == {"Z": 5}
    for row in rows("tracks.csv"):
        assert (row["last_slice"], row["last_frame"], row["path_length"]) == ("4", "", "")
        assert float(row["physical_volume"]) == 2 * float(row["volume"])


@pytest.mark.slow
def test_a_folder_links_in_natural_order_with_examples_and_divisions(capsys):
    Path("in").mkdir()
    truths = [x.copy() for x in TRUTHS]
    for time in (3, 4):
        truths[time][truths[time] == 3] = 0
        for label, side in ((4, -10), (5, 10)):
            truths[time][disk((46, 30 + 2 * time + side), 7)] = label
    for name, truth in zip(("t1", "t2", "t9", "t10", "t11"), truths, strict=True):
        Image.fromarray(np.where(truth > 0, 210, 40).astype(np.uint8)).save(f"in/{name}.png")
    af.ObjectFinder().fit(list(FRAMES[:3]), TRUTHS[:3]).save("finder.npz")
    assert run("in", "--link", "--table", "--examples", "finder.npz") == 0
    labels = [read_label_maps(Path(f"out/labels/t{n}.png"))[0] for n in (1, 2, 9, 10, 11)]
    assert agreement(np.array(labels), np.array(truths)) > 0.97
    assert [x[0, 0] for x in labels] == [0] * 5
    assert {x["image"] for x in rows("tracks.csv")} == {"in"}
    mother = str(labels[0][46, 30])
    spans = {
        x["label"]: (x["parent"], x["first_frame"], x["last_frame"]) for x in rows("tracks.csv")
    }
    assert (spans[mother], spans["4"], spans["5"]) == (("", "0", "2"), *[(mother, "3", "4")] * 2)
    assert {(x["label"], x["parent"]) for x in rows("regions.csv") if x["parent"]} == {
        ("4", mother),
        ("5", mother),
    }

    Image.fromarray(FRAMES[0][:50]).save("in/t12.png")
    assert run("in", "--link", "--table", "--examples", "finder.npz") == 1
    assert "t12.png is 80 x 50; only frames of one size" in capsys.readouterr().err
    assert np.array_equal(read_label_maps(Path("out/labels/t11.png"))[0], labels[-1])


@pytest.mark.slow
def test_a_stopped_run_resumes_at_its_frame_to_the_same_result(monkeypatch, capsys):
    tifffile.imwrite("a.tif", FRAMES)
    flags = "a.tif", "--stack", "--link", "--table", "--workers", "1", "--batch-size", "1"
    assert run(*flags) == 0
    Path("out").rename("whole")
    write = Route.write

    def interrupted(route, record, *rest):
        if record.name == "a/t0003":
            raise KeyboardInterrupt
        return write(route, record, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Route, "write", interrupted)
        assert run(*flags) == 130
    assert not Path("out/labels/a.tif").exists()
    assert run(*flags) == 0
    assert "2 segmented, 3 already done" in capsys.readouterr().out
    Path("out/labels/a.tif").unlink()
    assert run(*flags) == 0
    for name in ("labels/a.tif", "regions.csv", "tracks.csv"):
        assert Path("out", name).read_bytes() == Path("whole", name).read_bytes()

    tifffile.imwrite("a.tif", FRAMES[:2])
    assert run(*flags) == 0
    assert tifffile.imread("out/labels/a.tif").shape == (2, 64, 80)
    assert run("a.tif", "--overwrite") == 0
    assert [
        x.name
        for x in Path("out").rglob("*.*")
        if x.parent.name != "journal" and x.parent.name != "out"
    ] == ["a.png"]


def test_damage_and_single_images_among_stacks(capsys):
    tifffile.imwrite("a.tif", FRAMES, compression="zlib")
    with tifffile.TiffFile("a.tif") as tiff:
        start = tiff.pages[2].dataoffsets[0]
    with open("a.tif", "r+b") as file:
        file.seek(start)
        file.write(b"damaged")
    Image.fromarray(FRAMES[0]).save("one.png")
    Path("bad.tif").write_bytes(b"II*\0 nothing")
    assert run("a.tif", "one.png", "bad.tif", "--stack", "--link", "--table") == 1
    errors = capsys.readouterr().err
    assert "a.tif: frame 2" in errors
    assert "bad.tif" in errors
    labels = tifffile.imread("out/labels/a.tif")
    assert (labels[2] == -1).all()
    assert agreement(np.delete(labels, 2, 0), np.delete(TRUTHS, 2, 0)) > 0.97
    assert tifffile.imread("out/labels/one.tif").shape == (64, 80)


def test_without_the_flag_the_note_names_it_and_is_recorded(capsys):
    pages("a.tif")
    assert run("a.tif") == 0
    assert "--stack" in capsys.readouterr().out
    assert "not read: 4; --stack" in rows("records.csv")[0]["note"]
    for flags in (["--stack"], ["--link"], ["--stack", "--format", "png"], ["--link", "--pack"]):
        assert run("a.tif", *flags) == 2
