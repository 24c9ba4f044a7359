import csv
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

import afgraph_torch as af
from afgraph_torch.runs.folder import records_in

QUICK = {"preset": "parallel", "k": 2, "device": "cpu"}


def records_of(folder):
    records = records_in(Path(folder))
    records.read_new_files()
    found = dict(records)
    records.close()
    return found


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def files_of(folder, *left_out):
    """Every file's bytes, apart from the run's own books."""
    paths = {x.relative_to(folder).as_posix(): x for x in Path(folder).rglob("*") if x.is_file()}
    left_out = "journal", "run.json", "records.csv", *left_out
    return {
        name: path.read_bytes() for name, path in paths.items() if not name.startswith(left_out)
    }


def block(left=8, height=10, value=200):
    """A bright block, 12 pixels wide, on a ground of 40 x 32."""
    image = np.full((32, 40), 20, np.uint8)
    image[6 : 6 + height, left : left + 12] = value
    return image


def save(path, pixels, **options):
    (path := Path(path)).parent.mkdir(parents=True, exist_ok=True)
    if path.suffix in (".tif", ".lsm", ".stk"):
        tifffile.imwrite(path, pixels, **{"photometric": "minisblack"} | options)
    else:
        Image.fromarray(pixels).save(path, **options)
    return path


def segment(inputs="in", output="out", **flags):
    return af.segment_files(inputs, output, **QUICK | flags)
