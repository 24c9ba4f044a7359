"""Which mask goes with which image, where its name has a suffix, as in Cellpose's `a_masks.tif`."""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path, PurePath

# The first that an image has is used. Cellpose's `_seg.npy` is a pickle, so it comes last.
_WORDS = (
    "masks", "mask", "labels", "label", "instances", "cp_masks", "gt", "segmentation", "rois",
    "roiset", "roi", "scribbles", "seg",
)  # fmt: skip
_AFFIX = re.compile(
    rf"(?P<stem>.+?)[-_. ](?P<word>{'|'.join(_WORDS)})"
    r"|(?P<prefix>masks?|labels?|gt)[-_ ](?P<rest>.+)",
    re.IGNORECASE,
)
_BY_PRODUCT = re.compile(r".+_(flows|cp_output|cp_outlines|outlines|dP|cellprob)")  # Cellpose's


def stems_of(image: PurePath) -> list[str]:
    """List what an image's annotations may be called, the most specific first."""
    stem = image.stem.removesuffix(".ome")
    return list(dict.fromkeys([image.name, image.stem, stem, re.sub(r"_(img|image)$", "", stem)]))


def is_by_product(path: PurePath) -> bool:
    """Whether it is one of the further images that Cellpose leaves beside the masks."""
    return bool(_BY_PRODUCT.fullmatch(path.stem))


class AffixedMasks:
    """Finds masks by a suffix or a prefix. Each folder is listed once.

    Args:
        suffixes: the file types that count.
    """

    def __init__(self, suffixes: Collection[str]) -> None:
        self._suffixes = suffixes
        self._folders: dict[Path, dict[str, list[Path]]] = {}

    def find(self, folder: Path, image: PurePath) -> list[Path]:
        """List the masks in `folder` that are named after `image`, the likeliest first."""
        if folder not in self._folders:
            self._folders[folder] = self._listed(folder)
        by_stem = self._folders[folder]
        return next(filter(None, map(by_stem.get, stems_of(image))), [])

    def _listed(self, folder: Path) -> dict[str, list[Path]]:
        ranked, by_stem = [], dict[str, list[Path]]()
        with suppress(OSError):
            for path in (folder / name for name in os.listdir(folder) if name[0] != "."):
                found = _AFFIX.fullmatch(path.stem.removesuffix(".ome"))
                if found and path.suffix.lower() in self._suffixes:
                    word = (found["word"] or found["prefix"]).lower()
                    ranked.append((_WORDS.index(word), path, found["stem"] or found["rest"]))
        for _, path, stem in sorted(ranked):
            by_stem.setdefault(stem, []).append(path)
        return by_stem


def images_without_masks(folder: Path, files: Sequence[Path]) -> list[Path]:
    """Leave out those of a folder's files that are named as the mask of another."""
    affixed = AffixedMasks({path.suffix.lower() for path in files})
    masks = {mask for path in files for mask in affixed.find(folder, path)}
    return [path for path in files if path not in masks and not is_by_product(path)]
