"""Writes the sample files of a guide into the current folder. Photographs are scikit-image's.

python docs/guides/sample_data.py coins|cells|town|shards|photos|tissue
"""

import io
import json
import sys
import tarfile
from pathlib import Path

import numpy as np
import rasterio
import shapely
import tifffile
from PIL import Image, ImageDraw, ImageOps
from rasterio.features import rasterize
from shapely.affinity import affine_transform, rotate
from skimage import data, draw, filters

random = np.random.default_rng(0)


def coins():
    """A photograph, and a corner of it in which three coins are marked."""
    image, mask = data.coins(), np.zeros((90, 187), np.uint8)
    for label, (centre, radius) in enumerate([((55, 45), 20), ((56, 100), 19), ((51, 155), 23)], 1):
        mask[draw.disk(centre, radius)] = label
    files = {
        "trays/coins": image,
        "examples/images/corner": image[:90, :187],
        "examples/masks/corner": mask,
    }
    for name, pixels in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(f"{name}.png")


def cells():
    """Eight frames of wandering nuclei, one of which divides."""
    places = np.array([[40, 40], [45, 110], [35, 175], [115, 50], [110, 120], [120, 190]], float)
    radii, headings, frames = [12.0, 11, 13, 11, 15, 12], random.normal(0, 2, (7, 2)), []
    for time in range(8):
        if time == 4:
            places = np.vstack([places[:4], places[5], places[4] + [[0, -14], [0, 14]]])
            radii, headings[5:] = [*radii[:4], radii[5], 10.5, 10.5], [[1, -2], [-1, 2]]
        frame = np.full((160, 230), 300.0)
        for place, radius in zip(places, radii, strict=True):
            frame[draw.ellipse(*place, 0.9 * radius, 1.1 * radius, frame.shape)] = 1500
        frames.append(filters.gaussian(frame, 1.2) + random.normal(0, 30, frame.shape))
        places = places + headings[: len(places)] + random.normal(0, 1, places.shape)
    settings = {"resolution": (2, 2), "metadata": {"axes": "TYX", "unit": "um", "finterval": 600}}
    tifffile.imwrite("nuclei.tif", np.uint16(frames), imagej=True, **settings)


def town():
    """A GeoTIFF of roofs and trees, and the roofs of one corner as QGIS would save them."""
    size, transform = (280, 440), rasterio.Affine(0.3, 0, 500_000, 0, -0.3, 5_300_000)
    image = [95, 125, 75] + 70 * filters.gaussian(random.normal(size=size), 5)[..., None]
    image[130:150], image[:, 210:230], drawn = 140, 140, [(shapely.box(0, 0, 220, 140), "area")]
    for y in (35, 95, 185, 245):
        for x in (38, 105, 172, 268, 335, 402):
            is_tree, (width, height) = random.random() < 0.3, random.uniform(13, 21, 2)
            outline = shapely.box(x - width, y - height, x + width, y + height)
            outline = (
                shapely.Point(x, y).buffer(width)
                if is_tree
                else rotate(outline, random.normal(0, 12))
            )
            colour = (
                (40, 75, 40) if is_tree else [(170, 85, 65), (190, 120, 90)][random.integers(2)]
            )
            image[rasterize([outline], size) > 0] = colour + random.normal(0, 6, 3)
            drawn += [(outline, "roof")] * (not is_tree and x < 220 and y < 140)
    pixels = (image + random.normal(0, 4, image.shape)).clip(0, 255).astype(np.uint8)
    profile = {"crs": "EPSG:32633", "transform": transform, "dtype": "uint8", "photometric": "rgb"}
    with rasterio.open("town.tif", "w", "GTiff", *size[::-1], 3, **profile) as file:
        file.write(pixels.transpose(2, 0, 1))
    features = [
        {
            "type": "Feature",
            "properties": {"class": name},
            "geometry": affine_transform(outline, transform.to_shapely()).__geo_interface__,
        }
        for outline, name in drawn
    ]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}
    Path("roofs.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "crs": crs, "features": features})
    )


def shards():
    """Two WebDataset shards of two small photographs each."""
    Path("shards").mkdir(exist_ok=True)
    for number, names in enumerate([("coffee", "chelsea"), ("rocket", "astronaut")]):
        with tarfile.open(f"shards/{number:03}.tar", "w") as tar:
            for name in names:
                Image.fromarray(getattr(data, name)()).resize((300, 200)).save(
                    file := io.BytesIO(), "JPEG"
                )
                entry = tarfile.TarInfo(f"{name}.jpg")
                entry.size = file.tell()
                tar.addfile(entry, io.BytesIO(file.getvalue()))


def photos():
    """Two views each of five photographs: the whole, and a mirrored part."""
    Path("photos").mkdir(exist_ok=True)
    for name in ("astronaut", "camera", "chelsea", "coffee", "rocket"):
        whole = Image.fromarray(getattr(data, name)())
        part = ImageOps.mirror(ImageOps.crop(whole, min(whole.size) // 8))
        for number, view in enumerate([whole, part]):
            ImageOps.fit(view, (360, 270), centering=(0.5, 0.2)).save(f"photos/{name}_{number}.jpg")


def tissue():
    """Two halves of a stained section, and strokes in three classes on the first."""
    for folder in ("fields", "strokes"):
        Path(folder).mkdir(exist_ok=True)
    for name, half in zip(
        ("left", "right"), np.hsplit(data.immunohistochemistry(), 2), strict=True
    ):
        Image.fromarray(half).save(f"fields/{name}.png")
    lines = {
        1: [(30, 60, 110, 170), (170, 220, 230, 90), (70, 290, 120, 470)],
        2: [(120, 250, 180, 290, 240, 270), (190, 340, 215, 470)],
        3: [(12, 310, 22, 380), (15, 420, 15, 490), (143, 20, 152, 38)],
    }
    pen = ImageDraw.Draw(strokes := Image.new("L", (256, 512)))
    for value, own in lines.items():
        for points in own:
            pen.line(points, value, 5)
    strokes.save("strokes/left.png")
    Path("strokes/classes.txt").write_text("unmarked\ngland\nstroma\nlumen\n")


if __name__ == "__main__":
    {each.__name__: each for each in (coins, cells, town, shards, photos, tissue)}[sys.argv[1]]()
