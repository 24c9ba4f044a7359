"""Examples as other programs and people leave them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import roifile
import tifffile

import afgraph_torch as af
from afgraph_torch.runs.finding import open_examples, read_examples
from afgraph_torch.runs.options import RunOptions

from ..samples import agreement, finds_exactly, scattered
from .helpers import files_of, save

pytestmark = pytest.mark.usefixtures("in_empty_folder", "short_fits")

IMAGE, DISCS, SQUARES = scattered(0)
MASK = DISCS.astype(np.uint8)
EXAMPLES = Path("examples")


def read(source=EXAMPLES, **flags):
    """Return the objects of the only example, and all that was said."""
    said, options = [], RunOptions.of({"examples": source} | flags)
    (example,) = read_examples(open_examples(options, []), af.AFGraph("objects"), said.append)
    return example, " ".join(said)


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("a.tif", "a_masks.tif"),
        ("a_img.png", "a_masks.png"),
        ("a.png", "a_cp_masks.png"),
        ("images/a.png", "masks/a_mask.png"),
        ("images/a.png", "masks/a_label.tif"),
    ],
)
def test_masks_with_a_suffix(image, mask):
    save(EXAMPLES / image, IMAGE)
    save(EXAMPLES / mask, MASK)
    assert agreement(read()[0].labels, DISCS) == 1


@pytest.mark.parametrize(
    ("mask", "flags", "said"),
    [
        (np.uint8(255) * (DISCS == 0), {}, "--background"),
        ((DISCS > 0) * (1 + MASK % 2), {"mask_values": "classes"}, "4 objects"),
    ],
)
def test_black_on_white_and_a_value_for_each_class(mask, flags, said):
    save(EXAMPLES / "images/a.png", IMAGE)
    save(EXAMPLES / "masks/a.png", mask)
    example, text = read(**flags)
    assert agreement(example.labels, DISCS) == 1
    assert said in text


def test_marks_on_a_later_frame_go_with_that_frame():
    blank = np.zeros_like(MASK)
    save(EXAMPLES / "images/a.tif", [blank, blank, blank, IMAGE, blank])
    save(EXAMPLES / "masks/a.tif", [blank, blank, blank, MASK, blank])
    example, _ = read()
    assert agreement(example.labels, DISCS) == 1
    assert example.image.values[0][DISCS > 0].min() > example.image.values[0][DISCS == 0].max()


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_cellposes_pickle_is_never_loaded():
    save(EXAMPLES / "a.png", IMAGE)
    np.save(EXAMPLES / "a_seg.npy", {"masks": Trap()})
    with pytest.raises(ValueError, match="Cellpose"):
        read()
    assert not Path("unpickled").exists()
    pickle.loads(pickle.dumps(Trap()))
    assert Path("unpickled").exists()


def test_imagejs_rois():
    path = save("a.tif", IMAGE)
    kinds = roifile.ROI_TYPE
    rois = [
        roifile.ImagejRoi(roitype=kinds.RECT, left=4, top=6, right=14, bottom=26, name="a"),
        roifile.ImagejRoi(roitype=kinds.OVAL, left=40, top=40, right=60, bottom=60, name="b"),
        roifile.ImagejRoi(roitype=kinds.LINE, x1=1, y1=1, x2=9, y2=9, name="c"),
    ]
    roifile.roiwrite("RoiSet.zip", rois)
    example, text = read("RoiSet.zip", images=path)
    areas = np.bincount(example.labels.clip(0).ravel())[1:]
    np.testing.assert_allclose(sorted(areas), [200, 100 * np.pi], 0.02)
    assert "line" in text


def test_qupaths_planes_and_regions():
    def feature(box, name):
        left, top, right, bottom = box
        ring = [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]
        geometry = {"type": "Polygon", "coordinates": [ring], "plane": {"c": -1, "z": 1, "t": 0}}
        return {
            "type": "Feature",
            "geometry": geometry,
            "properties": {"classification": {"name": name}},
        }

    save("a.tif", np.stack([IMAGE * 0, IMAGE]), imagej=True, metadata={"axes": "ZYX"})
    features = [feature((0, 0, 128, 96), "Region*"), feature((8, 8, 20, 20), "Tumor")]
    Path("a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    example, _ = read("a.geojson")
    assert np.bincount(example.labels.ravel()).tolist() == [128 * 96 - 144, 144]
    assert example.image.values.std() > 0.05


@pytest.mark.slow
def test_a_run_into_the_examples_folder_leaves_them_alone():
    save(EXAMPLES / "images/a.png", IMAGE)
    save(EXAMPLES / "masks/a.png", MASK)
    save(EXAMPLES / "classes/a.png", np.uint8(DISCS > 0))
    before = files_of(EXAMPLES)
    for flags in ({}, {"threshold": 0.6, "overwrite": True}):
        run = af.segment_files(EXAMPLES / "images", EXAMPLES, examples=EXAMPLES, **flags)
        assert finds_exactly(run.labels(run.records[0]), DISCS)
    assert files_of(EXAMPLES).items() >= before.items()


@pytest.mark.slow
def test_found_objects_keep_the_category_ids_of_their_examples():
    save("a.png", IMAGE)
    annotations = [
        each | {"image_id": 1, "category_id": number, "id": each["label"]}
        for number, labels in ((9, DISCS), (4, SQUARES))
        for each in af.coco_annotations(labels, background=0)
    ]
    images = [{"id": 1, "file_name": "a.png", "height": 96, "width": 128}]
    categories = [{"id": 4, "name": "square"}, {"id": 9, "name": "disc"}]
    content = {"images": images, "annotations": annotations, "categories": categories}
    Path("examples.json").write_text(json.dumps(content))
    af.segment_files("a.png", "out", examples="examples.json", coco=True)
    found = json.loads(Path("out/coco.json").read_text())
    assert {x["name"]: x["id"] for x in found["categories"]} == {"square": 4, "disc": 9}
    assert sorted(x["category_id"] for x in found["annotations"]) == [4, 4, 9, 9, 9, 9]


@pytest.mark.slow
def test_min_size_counts_pixels_of_the_labels_in_a_pyramid():
    image, truth = (each.repeat(6, 0).repeat(6, 1) for each in (IMAGE, DISCS))
    with tifffile.TiffWriter("a.tif") as file:
        file.write(image, subifds=1, tile=(256, 256))
        file.write(image[::3, ::3], subfiletype=1, tile=(256, 256))
    finder = af.ObjectFinder(working_pixels=12_000).fit(image, truth)
    (record,) = af.segment_files("a.tif", "out", model=finder, min_size=3000).records
    assert (record.read_at_level, record.k) == (1, [4])
