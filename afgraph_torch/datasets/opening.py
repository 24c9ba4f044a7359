"""Which data set a folder holds."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..io.label_maps import read_label_maps
from ..io.mask_names import AffixedMasks, stems_of
from ..io.names import ROI_SUFFIXES, is_image_name
from .annotations import Conventions
from .benchmarks import BSD300, BSDS500, MSRC
from .coco import CocoInstances
from .folder import (
    LabelledFolder,
    SegmentationDataset,
    has_a_folder_for_each_image,
    masks_beside_images,
)

_MASK_FLAGS = ("void", "background", "binary_masks", "mask_files", "mask_values")
_COCO_FLAGS = ("crowds", "coordinates")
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

    A file is COCO's JSON; or outlines, which are GeoJSON or ImageJ's ROIs; or a raster with
    outlines of the same name beside it.

    Args:
        images: the folder of a COCO file's images, or the raster of a file of outlines.
        level: of that raster's pyramid.
    """
    dataset: SegmentationDataset
    if not kind and (pairs := _drawn_pairs(root, images)):
        from .drawn import DrawnExamples  # it imports rasterio and shapely

        dataset = DrawnExamples(pairs, level, conventions)
    elif root.is_file():
        if root.suffix.lower() == ".npy":
            read_label_maps(root)  # which explains a pickle
            raise ValueError(f"{root} is a mask; name the folder that holds it and its image")
        dataset = CocoInstances(root, images)
    else:
        dataset = _open_folder(root, kind, split, masks, default_split)
    dataset._conventions = conventions
    if conventions.for_examples and isinstance(dataset, LabelledFolder):
        dataset._take_stacks_apart()
    return dataset


def check_conventions(
    conventions: Conventions, images: Path | None, datasets: Sequence[SegmentationDataset]
) -> None:
    """Refuse a flag for reading ground truth that applies to none of the data sets."""
    given = vars(conventions) | {"images": images}
    kinds = {
        "a folder of masks": (_MASK_FLAGS, [isinstance(x, LabelledFolder) for x in datasets]),
        "a COCO JSON file": (_COCO_FLAGS, [isinstance(x, CocoInstances) for x in datasets]),
        "a COCO JSON file, GeoJSON or ROIs": (
            ["images"],
            [x._names_images_apart for x in datasets],
        ),
    }
    for description, (names, fitting) in kinds.items():
        flags = [name.replace("_", "-") for name in names if given[name] is not None]
        if flags and not any(fitting):
            raise ValueError(f"--{flags[0]} goes with {description}, and none is named")


def is_geojson(path: Path) -> bool:
    if path.suffix.lower() != ".json" or not path.is_file():
        return path.suffix.lower() == ".geojson"
    with open(path, "rb") as file:
        return bool(re.search(rb'"type"\s*:\s*"Feature(Collection)?"', file.read(4096)))


def holds_outlines(path: Path) -> bool:
    return is_geojson(path) or (path.suffix.lower() in ROI_SUFFIXES and not path.is_dir())


def rasters_beside(outlines: Path, folder: Path | None = None) -> list[Path]:
    """Find the images that a file of outlines is named after, by default in its own folder.

    `a.geojson` goes with `a.svs` or `a.ome.tif`, and so do `a.svs.geojson` and `a_rois.zip`.
    """
    affixed = AffixedMasks([outlines.suffix.lower()])
    images = sorted(filter(is_image_name, (folder or outlines.parent).glob("*")))
    named = [x for x in images if outlines.stem in stems_of(x)]
    named = named or [x for x in images if outlines in affixed.find(outlines.parent, x)]
    return named or (images if outlines.stem == "RoiSet" else [])  # the ROI Manager's default


def _drawn_pairs(root: Path, raster: Path | None) -> list[tuple[Path, Path]]:
    """List the rasters and the files of outlines that `root` stands for, if it is of that kind."""
    if root.is_dir():
        return _drawn_pairs_in(root)
    if holds_outlines(root):
        if not root.is_file():
            raise FileNotFoundError(f"{root} does not exist")
        return [_pair([raster] if raster else rasters_beside(root), root)]
    if not (root.is_file() and is_image_name(root)):
        return []
    suffixes = ".geojson", ".json", *ROI_SUFFIXES
    names = [root.with_name(stem + suffix) for suffix in suffixes for stem in stems_of(root)]
    names += AffixedMasks(suffixes).find(root.parent, root)
    if (path := next((x for x in names if x.is_file() and holds_outlines(x)), None)) is None:
        raise ValueError(
            f"{root} has no {root.stem}.geojson beside it, and no ROIs of ImageJ's; "
            "name that file instead, or the folder if it has a mask"
        )
    return [(root, path)]


def _drawn_pairs_in(root: Path) -> list[tuple[Path, Path]]:
    """Masks come before ROIs, since Cellpose writes both. A zip of another name may be anything."""
    has_masks = (root / "masks").is_dir()
    folder, images = (root / "masks", root / "images") if has_masks else (root, root)
    files = sorted(folder.glob("[!.]*"))
    drawn = [x for x in files if x.suffix.lower() == ".geojson"]
    if not (drawn or masks_beside_images(root)):
        drawn = [x for x in files if x.suffix.lower() in ROI_SUFFIXES and rasters_beside(x, images)]
    if has_masks and len(drawn) < len(files):
        return []
    return [_pair(rasters_beside(each, images), each) for each in drawn]


def _pair(rasters: list[Path], outlines: Path) -> tuple[Path, Path]:
    if len(rasters) != 1 or not rasters[0].is_file():
        raise ValueError(f"which image is {outlines} drawn on? Name its file with --images")
    return rasters[0], outlines


def _open_folder(
    root: Path, kind: str | None, split: str | None, masks: str | None, default_split: str
) -> SegmentationDataset:
    found = (name for name, marks in _MARKERS.items() if any((root / m).is_dir() for m in marks))
    kind = kind or next(found, None)
    if kind is None and (has_a_folder_for_each_image(root) or masks_beside_images(root)):
        kind = "folder"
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
