"""One picture, made ready for the device by a worker thread."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .cells.tables import Cells
from .engine.threads import Map
from .graphs.scene import View
from .images.picture import Picture
from .images.working import Window, find_window
from .mosaic.layout import needs_tiles
from .presets import LEARNED, Options
from .superpixels import watershed
from .superpixels.choice import OVERSEGMENTERS

_HOST_FED_BATCH = 16  # a larger one would only wait longer for the host's superpixels
_DEVICE_PIXELS, _CPU_PIXELS = (
    10_000_000,
    1_400_000,
)  # in a default batch; a CPU's must fit its cache
_LEAST_PIXELS = 10_000  # a smaller picture still costs about this much


@dataclass(frozen=True, eq=False)
class Sample:
    """A picture, ready to be solved.

    Attributes:
        cells: its superpixels; None if the device is to make them.
        features: the user's `(D, h, w)`, if there are any.
        batch_share: how much of a default batch it takes up.
        place: among the images of its call.
        in_tiles: whether it is too large to be worked whole. It then has a batch to itself.
        title: of the progress bar over its tiles, if there is to be one.
    """

    picture: Picture
    window: Window
    cells: Cells | None
    features: Tensor | None = None
    batch_share: float = 1.0
    place: int = 0
    in_tiles: bool = False
    title: str | None = None

    @property
    def working_bytes(self) -> int:
        """Roughly the device memory that solving it takes."""
        if self.in_tiles:
            return sys.maxsize
        pixels, working = math.prod(self.picture.size), math.prod(self.window.size)
        features = 0 if self.features is None else 8 * self.features.numel()
        if self.cells is None:
            return 200 * pixels + 400 * working + features
        matrices = 32 * len(self.cells.sizes) * max(self.cells.sizes) ** 2
        return 64 * pixels + 1500 * len(self.cells.areas) + matrices + features


def needs_host(
    picture: Picture, cells: Cells | None, options: Options, device: torch.device
) -> bool:
    """Whether `prepare_sample` will read the picture's pixels or its mask."""
    on_host = cells is None and not OVERSEGMENTERS[options.oversegmenter].works_on(device)
    return on_host or (picture.mask is not None and options.adjacency in LEARNED)


def is_for_tiles(options: Options, size: tuple[int, int]) -> bool:
    """Whether `objects` is to work on a large picture at its own resolution."""
    is_objects = options.oversegmenter == "watershed" and options.adjacency == "objects"
    return (
        is_objects and math.prod(size) <= (options.working_pixels or math.inf) and needs_tiles(size)
    )


def prepare_sample(
    picture: Picture,
    options: Options,
    device: torch.device,
    each: Map = map,
    *,
    host_copy: Picture | None = None,
    cells: Cells | None = None,
    features: Tensor | None = None,
) -> Sample:
    """Do a picture's host work: its window, and its superpixels unless `device` can make them.

    Args:
        each: may run the scales on several threads.
        host_copy: of a picture that is on a device, or that autograd follows; see `needs_host`.
    """
    source, oversegmenter = host_copy or picture, OVERSEGMENTERS[options.oversegmenter]
    if cells is None and picture.empty:
        cells = Cells.of_nothing(picture.size)
    if not picture.empty and is_for_tiles(options, picture.size):
        # With gradients it is worked whole after all, and its holes are needed.
        followed = picture.values.requires_grad or options.learnable
        return Sample(picture, find_window(source, None, followed), cells, features, in_tiles=True)
    here = cells is None and not oversegmenter.works_on(device)
    holes = options.adjacency in LEARNED or (here and not oversegmenter.fills_holes)
    window = find_window(source, options.working_pixels, holes)
    if here and oversegmenter.on_host:
        cells = oversegmenter.on_host(source, window, options, each)
    if oversegmenter.on_host and not oversegmenter.on_device:
        share = 1.0 if device.type == "cpu" else 1 / _HOST_FED_BATCH
    else:
        on_cpu = _CPU_PIXELS / oversegmenter.graph_size
        pixels = max(math.prod(window.size), _LEAST_PIXELS)
        room = (on_cpu if device.type == "cpu" else _DEVICE_PIXELS) / pixels
        share = 0.5 ** round(math.log2(room))  # a power of two, as stacks tend to be
    return Sample(picture, window, cells, features, share)


def cells_of(
    samples: Sequence[Sample],
    pictures: Sequence[Picture],
    options: Options,
    maps: Sequence[View] | None = None,
) -> list[Cells]:
    """Each sample's cells. Those that lack them get them from their `pictures` on the device.

    Args:
        maps: what the boundary model sees in each, if the cells are to be its basins.
    """
    missing = [place for place, sample in enumerate(samples) if sample.cells is None]
    made: Iterator[Cells] = iter(())
    given = [pictures[n] for n in missing], [samples[n].window for n in missing]
    if missing and maps is not None:
        made = iter(watershed.oversegment(*given, [maps[n].relief for n in missing]))
    elif missing and (on_device := OVERSEGMENTERS[options.oversegmenter].on_device):
        made = iter(on_device(*given))
    return [sample.cells or next(made) for sample in samples]
