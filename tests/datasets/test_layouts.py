"""The layouts of data sets."""

import json

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as coco_masks
from scipy.io import savemat

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.datasets.opening import open_dataset

from ..samples import COLOURS, shapes

PIXELS, TRUTH = shapes()


def place(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def save(path, array):
    Image.fromarray(array.astype(np.uint8)).save(place(path))


def bsds500(root):
    top = root / "BSR/BSDS500/data"
    entries = np.empty((1, 2), object)
    entries[0] = [{"Segmentation": (TRUTH + 1).astype(np.uint16)}] * 2
    for name in "12":
        save(top / f"images/val/{name}.jpg", PIXELS)
        savemat(place(top / f"groundTruth/val/{name}.mat"), {"groundTruth": entries})
    (top / "images/val/Thumbs.db").touch()


def bsd300(root):
    runs = "".join(f"{TRUTH[y, x]} {y} {x} {x}\r\n" for y, x in np.ndindex(TRUTH.shape))
    for name, split in (("1", "train"), ("2", "test")):
        save(root / f"BSDS300/images/{split}/{name}.jpg", PIXELS)
        for annotator in ("1102", "1105"):
            path = place(root / f"BSDS300/human/color/{annotator}/{name}.seg")
            path.write_text(f"format ascii cr\nwidth 64\nheight 48\ndata\n{runs}")


def msrc(root):
    for name in "12":
        save(root / f"Images/{name}.bmp", PIXELS)
        save(root / f"GroundTruth/{name}_GT.bmp", COLOURS[TRUTH] * (TRUTH != 3)[..., None])
        savemat(place(root / f"clear_groundTruth/{name}_GT.mat"), {"newseg": TRUTH})


def plain(root):
    save(root / "images/1.png", PIXELS)
    save(root / "masks/1.png", TRUTH)
    save(root / "images/2.png", PIXELS)
    np.save(place(root / "masks/2/first.npy"), TRUTH)


@pytest.mark.parametrize(("make", "annotators"), [(bsds500, 2), (bsd300, 2), (msrc, 1), (plain, 1)])
def test_each_archive_layout(make, annotators, tmp_path):
    make(tmp_path)
    dataset = open_dataset(tmp_path)
    image, truths = dataset[1]
    assert (dataset.names, image.size, len(truths)) == (["1", "2"], (64, 48), annotators)
    assert af.metrics.evaluate(TRUTH, truths)["pri"] == 1


def test_colour_masks_have_void_and_transforms_apply(tmp_path):
    msrc(tmp_path)
    size, truths = af.datasets.MSRC(tmp_path, "colour", transform=lambda image: image.size)[0]
    assert size == (64, 48)
    assert np.array_equal(truths[0] < 0, TRUTH == 3)


@pytest.mark.parametrize("name", ["BSDS500", "BSD300", "MSRC"])
@pytest.mark.parametrize("folder", ["", "absent"])
def test_a_wrong_folder_says_what_is_expected_and_where_to_get_it(name, folder, tmp_path):
    with pytest.raises(FileNotFoundError, match="Expected.*https://"):
        getattr(af.datasets, name)(tmp_path / folder)


def test_msrc_as_class_numbers(tmp_path):
    for folder in ("Images", "GroundTruth"):
        (tmp_path / folder).mkdir()
    sky, cow, horse = (128, 128, 128), (0, 0, 128), (128, 0, 128)
    colours = Image.fromarray(np.uint8([[sky, cow, horse, (0, 0, 0)]]))
    colours.save(tmp_path / "Images/1_1_s.bmp")
    colours.save(tmp_path / "GroundTruth/1_1_s_GT.bmp")
    data = af.datasets.MSRC(tmp_path, "classes")
    numbers = data[0][1].flatten().tolist()
    assert [data.classes[n] if n >= 0 else None for n in numbers] == ["sky", "cow", None, None]
    assert len(data.classes) == 21


def test_coco_json_as_ground_truth(tmp_path, capsys):
    save(tmp_path / "images/1.png", PIXELS)
    corner = [[0, 0, 35, 0, 35, 34, 0, 34]]
    packed = coco_masks.encode(np.asfortranarray(TRUTH == 3, np.uint8))
    packed["counts"] = packed["counts"].decode()
    plain_runs = {"size": [48, 64], "counts": [36 * 48, 28 * 48]}
    content = {
        "images": [{"id": 7, "file_name": "1.png", "height": 48, "width": 64}],
        "annotations": [
            {"image_id": 7, "segmentation": each, "iscrowd": each is plain_runs}
            for each in (packed, corner, plain_runs)
        ],
    }
    (path := tmp_path / "instances.json").write_text(json.dumps(content))
    (truth,) = open_dataset(path).ground_truths(0).numpy()
    polygon = coco_masks.decode(coco_masks.frPyObjects(corner, 48, 64))[..., 0]
    assert np.array_equal(
        truth, np.where(TRUTH == 3, 1, 2 * polygon.astype(int)) - (np.arange(64) >= 36)
    )
    save(tmp_path / "theirs/1.png", TRUTH)
    assert main(["evaluate", str(path), "--labels", f"{tmp_path}/theirs", "--boundaries"]) == 0
    table = capsys.readouterr().out
    assert "2 objects: overlap 0.98" in table
    assert "boundaries: F 0." in table
    path.write_text("[]")
    assert main(["evaluate", str(path)]) == 2
    assert "not a COCO JSON file" in capsys.readouterr().err
