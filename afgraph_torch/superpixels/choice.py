"""The over-segmenters behind one interface: step 1 of Algorithm 4."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from .. import __version__
from ..cells.tables import Cells
from ..engine.threads import Map
from ..images.picture import Picture
from ..images.working import Window
from ..presets import Options
from . import paper, watershed
from .parallel import device, host, recipe


class Oversegmenter(NamedTuple):
    """One way from a picture to its cells.

    Attributes:
        on_host: for one picture, on a worker thread, which is lent a `map` for its scales. The
            watershed has neither this nor the next: it follows the boundary model's relief.
        on_device: for a batch that is on an accelerator, if it can work there.
        settings: everything besides the picture that shapes its result: a cache's key.
        fills_holes: whether it sees to a mask's holes itself, without the window's help.
        graph_size: how large its graphs are against the usual, which shrinks a CPU's batches.
    """

    on_host: Callable[[Picture, Window, Options, Map], Cells] | None
    on_device: Callable[[Sequence[Picture], Sequence[Window]], list[Cells]] | None
    settings: Callable[[Options, tuple[int, int]], tuple[object, ...]]
    fills_holes: bool
    graph_size: int = 1

    def works_on(self, target: torch.device) -> bool:
        """Whether it works on a batch there, and not picture by picture on the host's threads."""
        return self.on_host is None or (self.on_device is not None and target.type != "cpu")


def _parallel(fine: bool) -> Oversegmenter:
    return Oversegmenter(
        lambda picture, window, _, each: host.oversegment(picture, window, each, fine=fine),
        partial(device.oversegment, fine=fine),
        lambda o, size: (o.oversegmenter, recipe.VERSION, size, o.working_pixels),
        fills_holes=True,
        graph_size=2 if fine else 1,
    )


def _watershed_settings(options: Options, size: tuple[int, int]) -> tuple[object, ...]:
    weights = (
        hashlib.sha256(Path(options.weights).read_bytes()).hexdigest()
        if options.weights
        else __version__
    )
    backbone = options.backbone if options.has_own_backbone else None
    return watershed.VERSION, size, options.working_pixels, weights, backbone


OVERSEGMENTERS = {
    "paper": Oversegmenter(
        paper.oversegment,
        None,
        lambda o, size: (paper.VERSION, size, (o.mean_shift, o.felzenszwalb, o.working_pixels)),
        fills_holes=False,
    ),
    "parallel": _parallel(fine=False),
    "parallel-fine": _parallel(fine=True),
    "watershed": Oversegmenter(None, None, _watershed_settings, fills_holes=False, graph_size=2),
}
