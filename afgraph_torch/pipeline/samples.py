"""One image, made ready for the device by a worker thread."""

import math
import sys
from dataclasses import dataclass

import torch
from torch import Tensor

from ..engine.threads import Map
from ..images.checked import CheckedImage
from ..images.working import Crop, find_crop
from ..partition.cell_geometry import CellMap
from ..superpixels.cells import Cells
from .stages import Pipeline
from .tiles.assembly import TiledImage
from .tiles.sources import InMemory, WindowedImage

_MAX_PIXELS_WITH_GRADIENTS = 8_000_000
_ENCODER_BYTES = 60_000_000  # its layers, and the tables of a few hundred channels for each node


@dataclass(frozen=True, eq=False)
class Sample:
    """An image, ready to be solved.

    Attributes:
        cells: its superpixels; None if the device is to make them.
        features: the user's `(D, h, w)`, if there are any.
        batch_share: how much of a default batch it takes up.
        place: among the images of its call.
        subjobs: its tiles, if it is too large to be worked whole. The engine solves them first.
        is_encoded: whether the pipeline has an encoder.
    """

    image: CheckedImage
    crop: Crop
    cells: Cells | None
    features: Tensor | None = None
    batch_share: float = 1.0
    place: int = 0
    subjobs: TiledImage | None = None
    is_encoded: bool = False

    @property
    def cell_map(self) -> CellMap | None:
        """Once its tiles are stitched, what gives its cells' pixels if they are not in memory."""
        return None if self.subjobs is None else self.subjobs.cell_map

    @property
    def working_bytes(self) -> int:
        """Roughly the device memory that solving it takes, from measured bytes for each part."""
        if self.subjobs is not None:  # so that it has a batch to itself
            return sys.maxsize
        pixels, working = math.prod(self.image.size), math.prod(self.crop.size)
        features = 0 if self.features is None else 8 * self.features.numel()
        features += _ENCODER_BYTES if self.is_encoded else 0
        if self.cells is None:
            return 200 * pixels + 400 * working + features
        matrices = 32 * len(self.cells.sizes) * max(self.cells.sizes) ** 2
        return 64 * pixels + 1500 * len(self.cells.areas) + matrices + features


def needs_host(
    pipeline: Pipeline, image: CheckedImage, cells: Cells | None, device: torch.device
) -> bool:
    """Whether `prepare_sample` will read the image's pixels or its mask."""
    on_host = cells is None and not pipeline.oversegmenter.works_on(device)
    return on_host or (image.mask is not None and pipeline.has_network)


def prepare_sample(
    pipeline: Pipeline,
    image: CheckedImage,
    device: torch.device,
    each: Map = map,
    *,
    host_copy: CheckedImage | None = None,
    cells: Cells | None = None,
    features: Tensor | None = None,
    gradients: bool = False,
) -> Sample:
    """Do an image's host work: its crop, and its superpixels unless `device` can make them.

    Args:
        each: may run the scales on several threads.
        host_copy: of an image that is on a device, or that autograd follows; see `needs_host`.
        gradients: whether autograd will record the solve.
    """
    source, oversegmenter = host_copy or image, pipeline.oversegmenter
    if image.empty:
        cells = cells or Cells.fully_masked(image.size)
    elif pipeline.uses_tiles(image.size):
        if gradients and _is_followed_through_the_network(pipeline, image):
            return Sample(image, find_crop(source, None), cells, features)
        of_tiles = pipeline if features is None else pipeline.without_encoder()
        tiles = TiledImage(of_tiles, InMemory(image), device, cells)
        return Sample(image, find_crop(source, None, holes=False), cells, features, subjobs=tiles)
    on_host = cells is None and not oversegmenter.works_on(device)
    holes = pipeline.has_network or (on_host and not oversegmenter.fills_holes)
    crop = find_crop(source, pipeline.options.working_pixels, holes)
    if on_host:
        cells = oversegmenter.on_host(source, crop, each)
    min_batch = getattr(pipeline.affinity.graph, "min_batch", 1)
    share = min(oversegmenter.batch_share(crop, device), 1 / min_batch)
    return Sample(image, crop, cells, features, share, is_encoded=pipeline.encoder is not None)


def prepare_windowed(pipeline: Pipeline, source: WindowedImage, device: torch.device) -> Sample:
    """Prepare the sample of a file that is too large to be read whole."""
    image, tiles = source.without_pixels(), TiledImage(pipeline, source, device)
    return Sample(image, Crop(image.box, image.size), None, subjobs=tiles)


def _is_followed_through_the_network(pipeline: Pipeline, image: CheckedImage) -> bool:
    """Whether autograd needs a network's graph. Tiles would lose it."""
    stages = filter(None, (pipeline.affinity.adjacency, pipeline.encoder))
    tensors = image.values, *(each for stage in stages for each in stage.parameters())
    if not any(each.requires_grad for each in tensors):
        return False
    if math.prod(image.size) > _MAX_PIXELS_WITH_GRADIENTS:
        raise ValueError(
            f"gradients through an image of over {_MAX_PIXELS_WITH_GRADIENTS:,} pixels would take "
            "too much memory; pass crops, set working_pixels, or work under torch.no_grad()"
        )
    return True
