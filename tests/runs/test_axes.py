"""Which planes and files are times, slices, channels and stage positions."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import afgraph_torch as af
from afgraph_torch.io.file_sequences import split_into_series

from .helpers import block, rows_of, save, segment

pytestmark = pytest.mark.usefixtures("in_empty_folder")

MOVIE = np.stack([block(4 + 2 * time) for time in range(6)])
LINKED = {"stack": True, "link": True, "table": True}


def spans():
    """The block's last frame and last slice in each sequence."""
    rows = rows_of("out/tracks.csv")
    return [(row["last_frame"], row["last_slice"]) for row in rows if row["label"] == "1"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "expected"),
    [
        ("TYX", [("5", "")]),
        ("ZYX", [("", "5")]),
        ("T3Z2YX", [("2", "1")]),
        ("TC2YX", [("2", "")]),
        ("P2TYX", [("2", "")] * 2),
    ],
)
def test_axes_overrule_the_file(axes, expected):
    path = save("a.tif", MOVIE, imagej=True, metadata={"axes": "ZYX"})
    run = segment(path, axes=axes, **LINKED)
    assert (spans(), run.failures) == (expected, [])


def test_axes_that_do_not_fit_are_named():
    (failure,) = segment(save("a.tif", MOVIE), axes="T4ZYX", stack=True).failures
    assert "6 x 32 x 40" in failure
    with pytest.raises(ValueError, match="each axis once"):
        segment("a.tif", "other", axes="TTYX")


def test_a_guess_is_said():
    run = segment(save("a.tif", MOVIE, metadata=None), **LINKED)
    assert any("--link" in note or "--axes" in note for note in run.notes)


def test_stage_positions_are_stacks_of_their_own():
    path = save("a.tif", MOVIE.reshape(3, 2, 32, 40), metadata={"axes": "TRYX"})
    segment(path, **LINKED)
    assert spans() == [("2", "")] * 2
    assert [row["position"] for row in rows_of("out/tracks.csv")] == ["0", "0", "1", "1"]
    assert np.array_equal(af.read_labels("out/labels/a/p0001.tif"), MOVIE[1::2] == 200)


def test_channels_that_python_saved_last():
    run = segment(save("a.tif", np.dstack([block(), block() // 2])))
    assert run.records[0].size == (32, 40)


@pytest.mark.parametrize(
    "layout", [{"imagej": True}, {"ome": True}, {"compression": "zlib"}, {"metadata": None}]
)
def test_a_cut_off_stack_fails(layout):
    noise = np.random.default_rng(0).integers(0, 20, MOVIE.shape, np.uint8)
    path = save("a.tif", MOVIE + noise, **{"metadata": {"axes": "TYX"}} | layout)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert "cut off" in segment(path, stack=True).failures[0]


def test_a_header_that_claims_millions_of_frames_is_refused():
    claim = "ImageJ=1.54f\nimages=90000000\nframes=90000000\n"
    run = segment(save("a.tif", block(), description=claim, metadata=None), stack=True)
    assert "90,000,000" in run.failures[0]
    assert len(run.records) == 1


def test_nodata_and_a_mask_for_each_frame():
    frames = MOVIE.astype(np.float32)
    frames[:, :2] = -99
    save("in/a.tif", frames, extratags=[(42113, "s", 0, "-99", False)])
    kept = np.arange(40) < 30 + np.arange(6)[:, None, None] + np.zeros((32, 1))
    save("masks/a.tif", kept.astype(np.uint8))
    assert not segment(stack=True, masks="masks").failures
    assert np.array_equal(tifffile.imread("out/labels/a.tif") >= 0, kept & (frames > 0))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("t10 t2 t1", ["t1 t2 t10"]),
        ("x_1.5h x_1h x_30min", ["x_30min x_1h x_1.5h"]),
        ("t0_ch0 t0_ch1 t1_ch0 t1_ch1", ["t0_ch0 t1_ch0", "t0_ch1 t1_ch1"]),
        ("t0_c0 t0_c1 t1_c0 t1_c1", ["t0_c0 t1_c0", "t0_c1 t1_c1"]),
        ("A01 A02 B01", ["A01", "A02", "B01"]),
        ("B2_t1 B2_t2 B3_t1 B3_t2", ["B2_t1 B2_t2", "B3_t1 B3_t2"]),
        ("1_DAPI 1_GFP 2_DAPI 2_GFP", ["1_DAPI 2_DAPI", "1_GFP 2_GFP"]),
        ("z0_t0 z0_t1 z1_t0 z1_t1", ["z0_t0 z1_t0 z0_t1 z1_t1"]),
    ],
)
def test_file_names_form_sequences(names, expected):
    stems = names.split()
    found = [" ".join(stems[n] for n in each.members) for each in split_into_series(stems)]
    assert sorted(found) == expected


def test_channels_are_not_linked_as_time():
    for time, channel in np.ndindex(3, 2):
        save(f"in/cells_t{time}_ch{channel}.png", MOVIE[time])
    run = segment(link=True, table=True)
    assert spans() == [("2", "")] * 2
    assert any("cells_t#_ch0" in note for note in run.notes)


@pytest.mark.parametrize(
    ("name", "start", "maker"),
    [
        ("a.czi", b"ZISRAWFILE", "Zeiss"),
        ("a.nd2", b"\xda\xce\xbe\x0a", "Nikon"),
        ("a.lif", b"p\0\0\0", "Leica"),
    ],
)
def test_a_microscopes_own_format_is_named(name, start, maker):
    Path(name).write_bytes(start + bytes(1000))
    (failure,) = segment(name).failures
    assert maker in failure
    assert "OME-TIFF" in failure
