"""Tiny data sets in the layouts of the real ones."""

import json

import numpy as np
import pytest
from pycocotools.mask import encode
from scipy.io import savemat

from benchmarks import prepare_sets

from ..runs.helpers import save
from ..samples import scattered

SPLITS = {"train": range(1, 5), "val": range(5, 10)}


def write_downloads(root, number):
    """Write one image into every set, and return the name that each set gives it."""
    grey, discs, squares = scattered(number)
    image, objects, n = np.dstack([grey] * 3), discs.astype(np.uint8), str(number)
    classes = ((discs > 0) + 2 * (squares > 0)).astype(np.uint8)
    colours = np.array([[x >> 16, x >> 8 & 255, x & 255] for x in prepare_sets.AERIAL_COLOURS])
    masks = [(discs == value).astype(np.uint8) for value in np.unique(discs)[1:]]
    files = {
        f"coco/val2017/{n}.jpg": image,
        f"streets/train/{n}.png": image,
        f"streets/trainannot/{n}.png": classes,
        f"aerial/Tile 1/images/image_part_00{n}.jpg": image,
        f"aerial/Tile 1/masks/image_part_00{n}.png": colours[classes].astype(np.uint8),
        f"nuclei/{n}abc/images/{n}abc.png": image,
        **{f"nuclei/{n}abc/masks/{k}.png": 255 * mask for k, mask in enumerate(masks)},
        f"particles/images/{n}.png": image,
        f"particles/segmaps/{n}.png": objects,
        f"clothes/photos/{n}.jpg": image,
        f"pebbles/{n}.jpg": image,
        f"pebbles/{n}_mask.tif": objects,
        f"alloys/Super1/train/{n}.tif": grey,
        f"alloys/Super1/train_annot/{n}_mask.tif": 255 * objects.clip(0, 1),
        f"axons/micr/{n}.png": grey,
        f"axons/labels/{n}_seg-axonmyelin-manual.png": np.uint8([0, 255, 127])[classes],
    }
    for name, pixels in files.items():
        save(root / name, pixels)
    (root / "clothes/pixel-level").mkdir(exist_ok=True)
    savemat(root / f"clothes/pixel-level/{n}.mat", {"groundtruth": objects})
    runs = [encode(np.asfortranarray(mask)) for mask in masks]
    annotations = [
        {
            "id": k,
            "image_id": number,
            "iscrowd": 0,
            "segmentation": x | {"counts": x["counts"].decode()},
        }
        for k, x in enumerate(runs)
    ]
    images = [{"id": number, "height": 96, "width": 128}]
    listing = json.dumps({"images": images, "annotations": annotations})
    (root / f"coco/instances_{n}_2017.json").write_text(listing)


@pytest.fixture(scope="session")
def sets(tmp_path_factory):
    root = tmp_path_factory.mktemp("downloads")
    for number in range(1, 10):
        write_downloads(root, number)
    for name in prepare_sets.READERS:
        start = "1_" if name == "aerial" else ""
        splits = {x: " ".join(f"{start}{n}" for n in numbers) for x, numbers in SPLITS.items()}
        prepare_sets.lay_out(name, root / name, root / "sets", splits)
    return root / "sets"


@pytest.fixture(scope="session")
def benchmarks(tmp_path_factory):
    """A folder with `bsds500` and `msrc`."""
    root = tmp_path_factory.mktemp("benchmarks")
    for number in range(4):
        grey, discs, squares = scattered(number)
        image, split = np.dstack([grey, grey, 255 - grey]), "val" if number else "train"
        save(root / f"bsds500/images/{split}/{number}.jpg", image)
        (folder := root / "bsds500/groundTruth" / split).mkdir(parents=True, exist_ok=True)
        people = [{"Segmentation": np.uint16(1 + each)} for each in (discs, discs + squares)]
        savemat(folder / f"{number}.mat", {"groundTruth": people})
        save(root / f"msrc/Images/{number}.bmp", image)
        colours = np.where(discs[..., None] > 0, [128, 0, 0], [0, 128, 0]).astype(np.uint8)
        save(root / f"msrc/GroundTruth/{number}_GT.bmp", colours)
    return root
