"""Which data set a folder holds."""

import glob
import re
from pathlib import Path

from ..io.names import is_image_name
from .annotations import Conventions
from .benchmarks import BSD300, BSDS500, MSRC
from .coco import CocoInstances
from .folder import LabelledFolder, SegmentationDataset, has_a_folder_for_each_image

_MARKERS = {
    "folder": ("masks",),
    "bsd300": ("human", "BSDS300"),
    "msrc": ("clear_groundTruth", "GT", "Images/../GroundTruth", "MSRC_ObjCategImageDatabase_v2"),
    "bsds500": ("groundTruth", "data/groundTruth", "BSDS500", "BSR"),
}


def open_dataset(
    root: Path,
    kind: str | None = None,
    split: str | None = None,
    masks: str | None = None,
    default_split: str = "val",
    images: Path | None = None,
    conventions: Conventions = SegmentationDataset._conventions,
    level: int = 0,
) -> SegmentationDataset:
    """Open `root` as `kind`, or as whatever its folders show it to be.

    A file is COCO's JSON, or GeoJSON, or a raster with GeoJSON of the same name beside it.

    Args:
        images: the folder of a COCO file's images, or the raster of a GeoJSON file.
        level: of that raster's pyramid.
    """
    dataset: SegmentationDataset
    if not kind and (pairs := _drawn_pairs(root, images)):
        from .geojson import DrawnExamples  # it imports rasterio and shapely

        dataset = DrawnExamples(pairs, level)
    elif root.is_file():
        dataset = CocoInstances(root, images)
    else:
        dataset = _open_folder(root, kind, split, masks, default_split)
    dataset._conventions = conventions
    return dataset


def is_geojson(path: Path) -> bool:
    if path.suffix.lower() != ".json" or not path.is_file():
        return path.suffix.lower() == ".geojson"
    with open(path, "rb") as file:
        return bool(re.search(rb'"type"\s*:\s*"Feature(Collection)?"', file.read(4096)))


def rasters_beside(geojson: Path) -> list[Path]:
    """`a.geojson` goes with `a.svs` or `a.ome.tif`, and so does `a.svs.geojson`."""
    named = geojson.parent.glob(f"{glob.escape(geojson.stem)}*")
    return sorted(x for x in named if is_image_name(x) and geojson.stem in _stems(x))


def _stems(raster: Path) -> tuple[str, ...]:
    return raster.name, raster.stem, raster.stem.removesuffix(".ome")


def _drawn_pairs(root: Path, raster: Path | None) -> list[tuple[Path, Path]]:
    """The rasters and GeoJSON files that `root` stands for, if it is of that kind."""
    if root.is_dir():
        files = [] if (root / "masks").is_dir() else sorted(root.glob("[!.]*.geojson"))
        return [pair for each in files for pair in _drawn_pairs(each, None)]
    if is_geojson(root):
        rasters = [raster] if raster else rasters_beside(root)
        if not root.is_file():
            raise FileNotFoundError(f"{root} does not exist")
        if len(rasters) != 1 or not rasters[0].is_file():
            raise ValueError(f"which image is {root} drawn on? Name its file with --images")
        return [(rasters[0], root)]
    if not (root.is_file() and is_image_name(root)):
        return []
    names = (root.with_name(f"{x}.{y}") for y in ("geojson", "json") for x in _stems(root))
    if (path := next((x for x in names if x.is_file() and is_geojson(x)), None)) is None:
        raise ValueError(f"{root} has no {root.stem}.geojson beside it; name that file instead")
    return [(root, path)]


def _open_folder(
    root: Path, kind: str | None, split: str | None, masks: str | None, default_split: str
) -> SegmentationDataset:
    found = (name for name, marks in _MARKERS.items() if any((root / m).is_dir() for m in marks))
    kind = kind or next(found, "folder" if has_a_folder_for_each_image(root) else None)
    if kind is None:
        problem = "holds no known data set" if root.is_dir() else "is not a folder"
        layouts = (
            f"\n  {each.__name__}: {each._expected}"
            for each in (BSDS500, BSD300, MSRC, LabelledFolder)
        )
        raise FileNotFoundError(f"{root} {problem}.{''.join(layouts)}")
    if (split and kind not in ("bsds500", "bsd300")) or (masks and kind != "msrc"):
        raise ValueError(f"{root} is read as {kind}; --split is for BSD, and --masks for MSRC")
    if kind == "bsds500":
        return BSDS500(root, split or default_split)
    if kind == "bsd300":
        return BSD300(root, split or ("train" if default_split == "train" else "all"))
    return MSRC(root, masks) if kind == "msrc" else LabelledFolder(root)
