"""One picture, made ready for the device by a worker thread."""

from dataclasses import dataclass

from torch import Tensor

from .cells.tables import Cells
from .engine.threads import Map
from .images.picture import Picture
from .images.working import Window, find_window
from .presets import Options
from .superpixels.scales import oversegment


@dataclass(frozen=True, eq=False)
class Sample:
    """A picture with its superpixels, and the user's `(D, h, w)` features if there are any."""

    picture: Picture
    window: Window
    cells: Cells
    features: Tensor | None = None

    @property
    def working_bytes(self) -> int:
        """Roughly the device memory that solving it takes."""
        features = 0 if self.features is None else 8 * self.features.numel()
        matrices = 32 * len(self.cells.sizes) * max(self.cells.sizes) ** 2
        return 64 * self.cells.pixels.numel() + 1500 * len(self.cells.areas) + matrices + features


def prepare_sample(
    picture: Picture,
    options: Options,
    each: Map = map,
    *,
    host_copy: Picture | None = None,
    cells: Cells | None = None,
    features: Tensor | None = None,
) -> Sample:
    """Do a picture's host work: its window and, unless `cells` are given, its superpixels.

    Args:
        each: may run the scales on several threads.
        host_copy: of a picture that is on a device, or that autograd follows.
    """
    source = host_copy or picture
    window = find_window(source, options.working_pixels)
    return Sample(picture, window, cells or oversegment(source, window, options, each), features)
