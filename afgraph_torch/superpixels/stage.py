"""The over-segmenters behind one interface: step 1 of Algorithm 4."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..engine.threads import Map
from ..images.checked import CheckedImage
from ..images.working import Crop
from ..presets import Options
from . import paper, watershed
from .cells import Cells
from .parallel import device as parallel_on_device
from .parallel import host as parallel_on_host
from .parallel import recipe

_DEVICE_BATCH_PIXELS = 10_000_000
_CPU_BATCH_PIXELS = 2_800_000  # a larger batch would leave the cache
_MIN_PIXELS = 10_000  # a smaller image still costs about this much
_HOST_FED_BATCH = 16  # a larger one would only wait longer for the host's superpixels


class Oversegmenter:
    """One way from an image to its cells. A subclass overrides what it needs otherwise.

    Attributes:
        needs_boundary_maps: whether it follows the relief that an edge network predicts.
        works_in_tiles: whether a cell depends only on nearby pixels.
        fills_holes: whether it fills a mask's holes itself, without help from the `Crop`.
        graph_size: the relative size of the work on its graphs, which shrinks a CPU's batches.
    """

    needs_boundary_maps = False
    works_in_tiles = False
    fills_holes = False
    graph_size = 1

    def __init__(self, options: Options) -> None:
        self.options = options

    def works_on(self, device: torch.device) -> bool:
        """Whether `on_device` is used there. If not, `on_host` is."""
        raise NotImplementedError

    def on_host(self, image: CheckedImage, crop: Crop, each: Map) -> Cells:
        """Over-segment one image, on a worker thread.

        `each` may run its scales on several threads.
        """
        raise NotImplementedError

    def on_device(
        self, images: Sequence[CheckedImage], crops: Sequence[Crop], reliefs: Sequence[Tensor]
    ) -> list[Cells]:
        """Over-segment a batch on its device.

        `reliefs` is empty unless the stage `needs_boundary_maps`.
        """
        raise NotImplementedError

    def cache_key(self, size: tuple[int, int]) -> tuple[object, ...]:
        """Everything besides the image and the relief that shapes its result."""
        raise NotImplementedError

    def batch_share(self, crop: Crop, device: torch.device) -> float:
        """How much of a default batch an image takes up: a power of two, as stacks tend to be."""
        room = _CPU_BATCH_PIXELS / self.graph_size if device.type == "cpu" else _DEVICE_BATCH_PIXELS
        return 0.5 ** round(math.log2(room / max(math.prod(crop.size), _MIN_PIXELS)))


class PaperSuperpixels(Oversegmenter):
    """Mean shift and Felzenszwalb-Huttenlocher. Both are sequential, and so run on the host."""

    def works_on(self, device: torch.device) -> bool:
        return False

    def on_host(self, image: CheckedImage, crop: Crop, each: Map) -> Cells:
        return paper.oversegment(image, crop, self.options, each)

    def cache_key(self, size: tuple[int, int]) -> tuple[object, ...]:
        options = self.options
        scales = options.mean_shift, options.felzenszwalb, options.working_pixels
        return paper.VERSION, size, scales

    def batch_share(self, crop: Crop, device: torch.device) -> float:
        return 1.0 if device.type == "cpu" else 1 / _HOST_FED_BATCH


class ParallelSuperpixels(Oversegmenter):
    """Region merging in rounds, with the same result on the host and on a device."""

    fills_holes = True
    fine = False

    def works_on(self, device: torch.device) -> bool:
        return device.type != "cpu"

    def on_host(self, image: CheckedImage, crop: Crop, each: Map) -> Cells:
        return parallel_on_host.oversegment(image, crop, each, fine=self.fine)

    def on_device(
        self, images: Sequence[CheckedImage], crops: Sequence[Crop], reliefs: Sequence[Tensor]
    ) -> list[Cells]:
        return parallel_on_device.oversegment(images, crops, fine=self.fine)

    def cache_key(self, size: tuple[int, int]) -> tuple[object, ...]:
        return self.options.oversegmenter, recipe.VERSION, size, self.options.working_pixels


class FineParallelSuperpixels(ParallelSuperpixels):
    """Parallel superpixels with more borders, for a boundary model to choose among."""

    fine = True
    graph_size = 4


class Watershed(Oversegmenter):
    """The basins of a boundary model's relief."""

    needs_boundary_maps = works_in_tiles = True
    graph_size = 4

    def works_on(self, device: torch.device) -> bool:
        return True

    def on_device(
        self, images: Sequence[CheckedImage], crops: Sequence[Crop], reliefs: Sequence[Tensor]
    ) -> list[Cells]:
        return watershed.oversegment(images, crops, reliefs)

    def cache_key(self, size: tuple[int, int]) -> tuple[object, ...]:
        return watershed.VERSION, size, self.options.working_pixels
