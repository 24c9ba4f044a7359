"""Which data set a folder holds."""

from pathlib import Path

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
) -> SegmentationDataset:
    """Open `root` as `kind`, or as whatever its folders show it to be. A file is COCO's JSON.

    Args:
        images: the folder of a COCO file's images.
    """
    dataset = (
        CocoInstances(root, images)
        if root.is_file()
        else _open_folder(root, kind, split, masks, default_split)
    )
    dataset._conventions = conventions
    return dataset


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
