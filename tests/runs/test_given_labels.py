"""Labels from elsewhere, and the formats of ImageJ and the Cell Tracking Challenge."""

import json
from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile
from skimage.measure import regionprops_table

import afgraph_torch as af
from afgraph_torch.datasets.opening import open_dataset

from .helpers import block, rows_of, save

pytestmark = pytest.mark.usefixtures("in_empty_folder")

LABELS = np.zeros((32, 40), np.uint16)
LABELS[2:12, 2:12], LABELS[5:8, 5:8] = 7, 0  # with a hole
LABELS[20:24, 1:5] = LABELS[26:30, 8:12] = 300  # in two pieces
LABELS[14:30, 20:38] = 2 * np.tri(16, 18)


def export(**flags):
    return af.segment_files("in", "out", labels="given", **flags)


@pytest.mark.parametrize("name", ["a.png", "a_cp_masks.png", "a.tif"])
def test_every_export_works_on_labels_from_elsewhere(name):
    save("in/a.png", block())
    save(f"given/{name}", LABELS)
    flags = {"table": True, "properties": "solidity", "coco": True, "polygons": True}
    run = export(**flags, overlay="boundaries")
    assert np.array_equal(run.labels(run.records[0]), LABELS)
    rows = rows_of("out/regions.csv")
    expected = regionprops_table(LABELS, block(), ["label", "area", "solidity", "intensity_mean"])
    for column, values in expected.items():
        np.testing.assert_allclose([float(row[column]) for row in rows], values, 1e-5)
    annotations = json.loads(Path("out/coco.json").read_text())["annotations"]
    assert [each["area"] for each in annotations] == expected["area"].tolist()

    save(f"given/{name}", LABELS * (LABELS != 7))
    assert export(**flags).n_segmented == 1
    assert [row["label"] for row in rows_of("out/regions.csv")] == ["2", "300"]


def test_labels_that_are_missing_or_of_another_size():
    for name in "ab":
        save(f"in/{name}.png", block())
    save("given/b.png", LABELS[1:])
    missing, smaller = export().failures
    assert "given" in missing
    assert "(31, 40)" in smaller


def test_rois_cover_their_objects_exactly():
    save("in/a.png", block())
    save("given/a.png", LABELS)
    export(rois=True)
    rois = roifile.roiread("out/rois/a.zip")
    assert [(roi.name, roi.composite) for roi in rois] == [
        ("label 2", False),
        ("label 7", True),
        ("label 300", True),
    ]
    _, (drawn,) = open_dataset(Path("out/rois/a.zip"), images=Path("in/a.png"))[0]
    for number, label in enumerate((2, 7, 300)):
        (value,) = np.unique(drawn[label == LABELS])
        assert np.array_equal(drawn == value, label == LABELS), number


def test_rois_of_a_stack_know_their_frame():
    save("in/a.tif", [block()] * 5)
    save("given/a.tif", [LABELS * (LABELS == 2)] * 5)
    export(rois=True, stack=True)
    assert [roi.position for roi in roifile.roiread("out/rois/a.zip")] == [1, 2, 3, 4, 5]


def test_ctc_files_are_valid_with_a_gap_and_a_division():
    validate = pytest.importorskip("ctc_metrics.scripts.validate")
    frames = np.zeros((5, 32, 40), np.uint8)
    frames[[0, 1, 3, 4], 2:8, 2:8] = 1
    frames[:, 14:26, 10:34] = 2
    frames[3:, :, 21:23] = 0
    frames[3:, 14:26, 23:34] = 3
    save("in/a.tif", frames * 60, imagej=True, metadata={"axes": "TYX"})
    save("given/a.tif", frames)
    assert not export(stack=True, link=True, ctc=True).failures
    assert validate.validate_sequence("out/ctc/a", threads=1)["Valid"]
    tracks = np.loadtxt("out/ctc/a/res_track.txt", int).tolist()
    assert sorted(row[1:] for row in tracks) == [
        [0, 1, 0],
        [0, 2, 0],
        *[[3, 4, n] for n in (1, 2, 2)],
    ]
    masks = np.stack([tifffile.imread(f"out/ctc/a/mask00{time}.tif") for time in range(5)])
    assert masks.dtype == np.uint16
    assert np.array_equal(masks > 0, frames > 0)
