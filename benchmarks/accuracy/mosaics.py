"""`objects` on large images: a field of small objects, joined aerial parts, and a photograph.

    python -m benchmarks.accuracy.mosaics [--field SIDE] [--aerial FOLDER] [--photograph IMAGES]

FOLDER has images/ and masks/ with the nine parts of one image, row by row.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from skimage.draw import ellipse

import afgraph_torch as af
from afgraph_torch.apps.benchmark.images import from_a_camera, load_images
from afgraph_torch.metrics.objects import best_overlaps

from ..common.commands import timed_command
from ..common.study import markdown

PLOT = 200  # each plot of this side holds one object
WHOLE = 0.8  # the IoU from which an object counts as whole


def field(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Ellipses of 16 to 60 pixels across on grainy ground, and a number for each."""
    random = np.random.default_rng(0)
    pixels = random.integers(0, 12, (side, side, 3), np.uint8)
    pixels += np.array([60, 100, 50], np.uint8)
    objects = np.zeros((side, side), np.uint16)
    for number, plot in enumerate(np.ndindex(side // PLOT, side // PLOT), 1):
        centre = np.multiply(plot, PLOT) + random.integers(35, PLOT - 35, 2)
        inside = ellipse(*centre, *random.uniform(8, 30, 2), rotation=random.uniform(0, 3))
        pixels[inside] += random.integers(40, 140, 3, np.uint8)
        objects[inside] = number
    return pixels, objects


def on_field(side: int, folder: Path) -> list[str]:
    pixels, objects = field(side)
    tifffile.imwrite(path := folder / f"{side}.tif", pixels, tile=(512, 512))
    del pixels
    spent, peak = timed_command(path, "-o", folder / "out", "--preset=objects", "--format=tif")
    labels = tifffile.imread(folder / "out" / "labels" / path.name)
    strips = [slice(top, top + PLOT) for top in range(0, side, PLOT)]
    count = labels.max() + 1
    areas = sum(np.bincount(labels[x].ravel(), minlength=count) for x in strips)
    inside = objects > 0
    (instance, segment), both = np.unique(
        [objects[inside], labels[inside]], axis=1, return_counts=True
    )
    unions = areas[segment] + np.bincount(objects[inside])[instance] - both
    whole = (both / unions >= WHOLE).sum()
    ground = (labels[~inside] == areas.argmax()).mean()
    return [
        *(f"{each:,}" for each in (side, instance.max(), whole, len(areas))),
        f"{ground:.2%}",
        f"{1e6 * spent / side**2:.2f}",
        f"{peak:,.0f}",
    ]


def joined(root: Path) -> str:
    """Both are scored on the parts' own objects, so the joined labels are cut apart again."""
    data, model = af.datasets.LabelledFolder(root), af.AFGraph("objects")
    parts = [np.asarray(Image.open(path).convert("RGB")) for path in data.images]
    rows = [np.hstack(parts[first : first + 3]) for first in (0, 3, 6)]
    strips = model(np.vstack(rows)).split([len(row) for row in rows])
    widths = np.reshape([part.shape[1] for part in parts], (3, 3)).tolist()
    cut = [
        part for strip, each in zip(strips, widths, strict=True) for part in strip.split(each, 1)
    ]
    truths = [data.ground_truths(number)[0] for number in range(9)]
    table = []
    for name, maps in (("one by one", model(parts)), ("joined", cut)):
        pairs = zip(maps, truths, strict=True)
        overlaps = np.concatenate([best_overlaps(x, y.where(y > 0, -1), 100) for x, y in pairs])
        table.append([name, f"{overlaps.mean():.3f}"])
    return markdown(["nine parts", "overlap"], table)


def photograph(images: Path, folder: Path) -> str:
    pixels, table = from_a_camera(load_images(images, 1)[0]), []
    Image.fromarray(pixels).save(path := folder / "camera.jpg", quality=92)
    for size in (None, 2_000_000, 500_000):
        flags = "--preset=objects", "--set", f"working_pixels={size}"
        spent, peak = timed_command(path, "-o", folder / str(size), *flags)
        table.append([str(size), f"{spent:.1f}", f"{peak:,.0f}"])
    return markdown(["12 megapixels; `working_pixels`", "seconds", "peak MB"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--field", type=int, nargs="*", default=[1200, 12_000], metavar="SIDE")
    parser.add_argument("--aerial", type=Path, metavar="FOLDER")
    parser.add_argument("--photograph", type=Path, metavar="IMAGES")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        header = [
            "side",
            "objects",
            "whole",
            "segments",
            "ground in one",
            "s a megapixel",
            "peak MB",
        ]
        print(markdown(header, [on_field(x, Path(folder)) for x in arguments.field]), flush=True)
        if arguments.aerial:
            print(joined(arguments.aerial), flush=True)
        if arguments.photograph:
            print(photograph(arguments.photograph, Path(folder)))


if __name__ == "__main__":
    main()
