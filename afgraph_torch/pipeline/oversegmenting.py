"""From a batch of samples to their cells: the one step in which whole and tiled images differ."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..engine.devices import capabilities
from ..graphs.features import cell_colours
from ..graphs.stage import BoundaryMaps, BoundaryStatistics
from ..images.checked import CheckedImage, move_images
from ..superpixels.batch import CellBatch
from ..superpixels.cells import Cells
from ..superpixels.islands import without_small_islands
from .samples import Sample
from .stages import Pipeline

StageHook = Callable[[str, Sequence[Tensor]], object]
"""Gets each stage's name and results as it ends, so that the benchmark can time and check it."""


def no_hook(_stage: str, _results: Sequence[Tensor]) -> None:
    """The `StageHook` of a call that nobody times."""


class Oversegmented(NamedTuple):
    """The first fields of an `ImageBatch`, which are explained there."""

    images: Sequence[CheckedImage]
    cells: CellBatch
    colours: Tensor
    boundary_maps: Sequence[BoundaryMaps] | None
    statistics: BoundaryStatistics | None
    encoded: Tensor | None = None


def make_cells(
    pipeline: Pipeline, samples: Sequence[Sample], device: torch.device, on_stage: StageHook
) -> Oversegmented:
    """A tiled image has a batch to itself, and the engine has solved its tiles by now."""
    if (tiles := samples[0].subjobs) is not None:
        cells, colours, statistics, encoded = tiles.stitched(device)
        return Oversegmented([samples[0].image], cells, colours, None, statistics, encoded)

    features = [sample.features for sample in samples if sample.features is not None]
    tensors = [*features, *(sample.image.values for sample in samples)]
    is_double = any(x.dtype == torch.float64 for x in tensors) and capabilities(device).float64
    dtype = torch.float64 if is_double else torch.float32
    images = move_images([sample.image for sample in samples], device)
    found, maps = _whole_images(pipeline, samples, images, dtype, on_stage)
    found = without_small_islands(found, pipeline.affinity.adjacency.is_small_island)
    cells = CellBatch(found, device, dtype)
    on_stage("superpixels", [cells.areas])
    return Oversegmented(images, cells, cell_colours(images, cells), maps, None)


def superpixels_of(
    pipeline: Pipeline, samples: Sequence[Sample], device: torch.device
) -> Sequence[Cells]:
    """The cells alone, for `AFGraph.oversegment`."""
    if (tiles := samples[0].subjobs) is not None:
        return tiles.stitched(device)[0].images
    images = [sample.image for sample in samples]
    if pipeline.oversegmenter.works_on(device):
        images = move_images(images, device)
    return _whole_images(pipeline, samples, images, torch.float32, no_hook)[0]


def _whole_images(
    pipeline: Pipeline,
    samples: Sequence[Sample],
    images: Sequence[CheckedImage],
    dtype: torch.dtype,
    on_stage: StageHook,
) -> tuple[list[Cells], list[BoundaryMaps] | None]:
    """Each sample's cells, made on the device if it has none; and any boundary maps used."""
    crops, maps = [sample.crop for sample in samples], None
    if pipeline.oversegmenter.needs_boundary_maps:
        maps = pipeline.affinity.adjacency.predict(images, crops, dtype)
        on_stage("network", [each.edges for each in maps])
    made = []
    if missing := [place for place, sample in enumerate(samples) if sample.cells is None]:
        reliefs = [maps[place].relief for place in missing] if maps else []
        inputs = [images[place] for place in missing], [crops[place] for place in missing]
        made = pipeline.oversegmenter.on_device(*inputs, reliefs)
    rest = iter(made)
    return [sample.cells or next(rest) for sample in samples], maps
