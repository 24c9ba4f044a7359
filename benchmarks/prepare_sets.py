"""Lay out one public data set under SETS, as the benchmarks read it.

    python -m benchmarks.prepare_sets NAME DOWNLOAD SETS

DOWNLOAD is the unpacked original; README.md says where each comes from. The images of each split
are those of splits.json. It writes SETS/NAME/SPLIT/images and masks, with a value for each object;
and for streets and aerial also classes, with 255 for void.
"""

import argparse
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.io import loadmat
from skimage.measure import label

from afgraph_torch.datasets.annotations import paint_objects

SPLITS = Path(__file__).with_name("splits.json")
VOID = 255
AERIAL_COLOURS = (0x3C1098, 0x8429F6, 0x6EC1E4, 0xFEDD3A, 0xE2A929)


class Labelled(NamedTuple):
    image: Image.Image
    objects: np.ndarray
    classes: np.ndarray | None = None


def find(root: Path, pattern: str) -> Path:
    if (path := next(root.rglob(pattern), None)) is None:
        raise SystemExit(f"{root} holds no {pattern}")
    return path


def read(root: Path, pattern: str) -> Image.Image:
    with Image.open(find(root, pattern)) as image:
        return image.copy()


def colours_of(image: Image.Image) -> np.ndarray:
    return np.array(image.convert("RGB"), int) @ (65536, 256, 1)


def from_classes(image: Image.Image, classes: np.ndarray) -> Labelled:
    """Each connected area of one class is an object."""
    return Labelled(image, label(classes, VOID, connectivity=1), classes)


def from_masks(image: Image.Image, masks: list[np.ndarray]) -> Labelled:
    objects = np.zeros((image.height, image.width), int)
    paint_objects(objects, dict(enumerate(map(np.flatnonzero, masks), 1)))
    return Labelled(image, objects)


@cache
def coco_indices(root: Path) -> list:
    from pycocotools.coco import COCO

    return [COCO(path) for path in root.rglob("instances_*2017.json")]


def coco(root: Path, name: str) -> Labelled:
    if (index := next((x for x in coco_indices(root) if int(name) in x.imgs), None)) is None:
        raise SystemExit(f"no instances_*2017.json under {root} has the image {name}")
    masks = [index.annToMask(x) for x in index.imgToAnns[int(name)] if not x["iscrowd"]]
    return from_masks(read(root, f"*2017/{name}.jpg"), masks)


def streets(root: Path, name: str) -> Labelled:
    path = find(root, f"*annot/{name}.png")
    image, classes = read(root, f"{path.parent.name[:-5]}/{name}.png"), np.array(Image.open(path))
    return from_classes(image, np.where(classes > 10, VOID, classes))


def aerial(root: Path, name: str) -> Labelled:
    tile, part = name.split("_")
    colours = colours_of(read(root, f"Tile {tile}/masks/image_part_00{part}.png"))
    classes = np.select([colours == each for each in AERIAL_COLOURS], list(range(5)), VOID)
    return from_classes(read(root, f"Tile {tile}/images/image_part_00{part}.jpg"), classes)


def nuclei(root: Path, name: str) -> Labelled:
    path = find(root, f"images/{name}*.png")
    masks = [colours_of(Image.open(x)) for x in sorted(path.parents[1].glob("masks/*.png"))]
    return from_masks(Image.open(path), masks)


def particles(root: Path, name: str) -> Labelled:
    return Labelled(read(root, f"images/{name}.png"), np.array(read(root, f"segmaps/{name}.png")))


def clothes(root: Path, name: str) -> Labelled:
    image = read(root, f"photos/{name}.jpg")
    size = 2 * image.width // 3, 2 * image.height // 3
    objects = Image.fromarray(loadmat(find(root, f"pixel-level/{name}.mat"))["groundtruth"])
    return Labelled(image.resize(size), np.array(objects.resize(size, Image.Resampling.NEAREST)))


def pebbles(root: Path, name: str) -> Labelled:
    return Labelled(read(root, f"{name}.jpg"), np.array(read(root, f"{name}_mask.tif")))


def alloys(root: Path, name: str) -> Labelled:
    colours = colours_of(read(root, f"Super1/*/{name}_mask.tif"))
    return Labelled(read(root, f"Super1/*/{name}.tif"), label(colours, connectivity=1))


def axons(root: Path, name: str) -> Labelled:
    image, marks = (read(root, f"{name}{end}.png") for end in ("", "_seg-axonmyelin-manual"))
    box = 0, 0, min(image.width, 512), min(image.height, 512)
    is_axon = np.array(marks.convert("L").crop(box)) > 200  # myelin is grey
    return Labelled(image.crop(box), label(is_axon, connectivity=1))


READERS: dict[str, Callable[[Path, str], Labelled]] = {
    each.__name__: each
    for each in (coco, streets, aerial, nuclei, particles, clothes, pebbles, alloys, axons)
}


def lay_out(name: str, download: Path, sets: Path, splits: dict[str, str]) -> None:
    for split, stems in splits.items():
        for stem in stems.split():
            image, objects, classes = READERS[name](download, stem)
            files = {"images": image.convert("RGB"), "masks": Image.fromarray(np.uint16(objects))}
            if classes is not None:
                files["classes"] = Image.fromarray(np.uint8(classes))
            for kind, content in files.items():
                (folder := sets / name / split / kind).mkdir(parents=True, exist_ok=True)
                suffix = "jpg" if kind == "images" and name != "nuclei" else "png"
                content.save(folder / f"{stem}.{suffix}", quality=95)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", metavar="NAME", choices=READERS)
    parser.add_argument("download", metavar="DOWNLOAD", type=Path)
    parser.add_argument("sets", metavar="SETS", type=Path)
    given = parser.parse_args()
    lay_out(given.name, given.download, given.sets, json.loads(SPLITS.read_text())[given.name])


if __name__ == "__main__":
    main()
