"""What `--scribbles` names, opened as data sets. Loose files are paired with images by name."""

import tempfile
import weakref
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from ..datasets.annotations import Conventions
from ..datasets.drawn_scribbles import DrawnScribbles
from ..datasets.folder import LabelledFolder, SegmentationDataset, masks_beside_images
from ..datasets.opening import holds_outlines, is_geojson, open_dataset, rasters_beside
from ..datasets.scribbles import PairedMasks
from ..io.archives import read_member
from ..io.label_maps import LABEL_SUFFIXES
from ..io.mask_names import AffixedMasks, stems_of
from .corrections import SCRIBBLES
from .options import RunOptions
from .sources import Source, find_sources


def open_scribbles(
    options: RunOptions, inputs: Sequence[Path], output: Path
) -> list[SegmentationDataset]:
    conventions = Conventions(
        options.void,
        options.background,
        crowds=options.crowds,
        coordinates=options.coordinates,
        for_examples=True,
        axes=options.axes,
    )
    datasets = []
    for source in options.scribbles:
        if not source.exists():
            raise FileNotFoundError(f"{source} does not exist")
        if (source / SCRIBBLES / "masks").is_dir():
            source = source / SCRIBBLES
        if not (files := _loose_files(source)):
            datasets.append(open_dataset(source, images=options.images, conventions=conventions))
            continue
        unpacked = tempfile.TemporaryDirectory()
        images = _images_of(files, source, options, inputs, output, Path(unpacked.name))
        pairs = list(zip(images, files, strict=True))
        dataset: DrawnScribbles | PairedMasks
        if holds_outlines(files[0]):
            dataset = DrawnScribbles(pairs, options.level, conventions)
        else:
            dataset = PairedMasks(source if source.is_dir() else source.parent, pairs)
            dataset._conventions = conventions
            dataset._take_stacks_apart()
        weakref.finalize(dataset, unpacked.cleanup)
        datasets.append(dataset)
    if options.level and any(isinstance(x, PairedMasks) for x in datasets):
        raise ValueError("label images do not go with --level; draw the scribbles as GeoJSON")
    return datasets


def _loose_files(source: Path) -> list[Path]:
    """List the drawings, or else the label images, unless `source` is a data set with images."""
    if source.is_file():
        is_loose = holds_outlines(source) or source.suffix.lower() in LABEL_SUFFIXES
        return [source] if is_loose else []
    files = sorted(x for x in source.rglob("[!.]*") if x.is_file())
    if drawings := list(filter(is_geojson, files)):
        return drawings
    if (source / "images").is_dir() and not (source / "masks").is_dir():
        raise ValueError(
            f"{source} has images/ but no masks/; name the folder of the label images, "
            f"and pass --images {source / 'images'}"
        )
    if (source / "masks").is_dir() or masks_beside_images(source):
        return []
    if not (labels := [x for x in files if x.suffix.lower() in LABEL_SUFFIXES]):
        raise ValueError(
            f"{source} holds no label image and no GeoJSON. {LabelledFolder._expected}"
        )
    return labels


def _images_of(
    files: Sequence[Path],
    source: Path,
    options: RunOptions,
    inputs: Sequence[Path],
    output: Path,
    unpacked: Path,
) -> list[Path]:
    """Find each file's image: under `--images` or among the inputs, or else beside a drawing."""
    reading = RunOptions(list_file=None if options.images else options.list_file)
    listed = find_sources([options.images] if options.images else inputs, output, reading, files)
    folder, images = source if source.is_dir() else source.parent, []
    matches = _matches(files, folder, listed.sources)
    for number, file in enumerate(files):
        found = matches.get(file, [])
        if not found and holds_outlines(file):
            places = file.parent, folder / "images"
            found = [Source(str(x), x.name) for y in places for x in rasters_beside(file, y)]
        if not found and len(files) == len(listed.sources) == 1:
            found = listed.sources
        if len(found) != 1:
            problem = f"both {found[0].path} and {found[1].path}" if found else "no input"
            raise ValueError(
                f"{file} is named after {problem}; "
                "give it its image's name and subfolder, or say with --images where that is"
            )
        images.append(Path(found[0].path))
        if member := found[0].member:
            images[-1] = unpacked / f"{number}_{images[-1].name}"
            images[-1].write_bytes(read_member(member))
    return images


def _matches(
    files: Sequence[Path], folder: Path, sources: Sequence[Source]
) -> dict[Path, list[Source]]:
    """List the images that each file is named after: by their whole path, or else by their name."""
    by_stem = {file.with_suffix(""): file for file in files}
    affixed = AffixedMasks({file.suffix.lower() for file in files})
    by_path, by_name = (defaultdict[Path | None, list[Source]](list) for _ in range(2))
    for source in sources:
        relative = PurePosixPath(source.relative)
        for matches, place in ((by_path, folder / relative), (by_name, folder / relative.name)):
            plain = (by_stem.get(place.with_name(stem)) for stem in stems_of(place))
            for file in {*plain, *affixed.find(place.parent, place)} - {None}:
                matches[file].append(source)
    return {file: by_path[file] or by_name[file] for file in files}
