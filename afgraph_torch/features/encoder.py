"""The feature stage of `encoder=`: a network's tokens, averaged over cells or segments."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from ..engine.digests import digest_of, name_of
from ..engine.transfers import move_all
from ..images import tiles
from ..images.checked import CheckedImage, rgb_on
from ..images.working import Crop, working_copies
from ..intensity.ranges import Box
from ..superpixels.batch import CellBatch
from .networks import Network, Size
from .pooling import Groups, joined_over_tiles, token_means
from .pretrained import full_name, load_pretrained
from .stage import in_stacks

# Images are resized to about this many patches. A patch covers from 2 x 2 to 30 x 30 of their
# pixels, unless that would make far more patches. In a tile it always covers 30 x 30.
_PATCHES, _MAX_PATCHES = 800, 2500
_MIN_SPACING, _MAX_SPACING = 2, 30
_MIN_PATCH, _LAST_STRIDE = 7, 32  # a network with smaller patches merges them in later layers
_DEVICE_PIXELS, _CPU_PIXELS = 8_000_000, 200_000  # of input in one pass

_one_at_a_time = threading.RLock()  # a user's module may keep results on itself, as hooks do


class Encoder(nn.Module):
    """Runs a network on images, and averages its tokens after scaling each to unit length.

    A pretrained model is read at its first use. It is frozen, is shared within the process, and
    stays out of `state_dict`s and pickles. A user's module is an ordinary submodule.

    Args:
        source: a short name, a name on the hub, a folder, or a module or function.
        half_precision: whether to run in float16 on a GPU, where no gradients are recorded.
    """

    has_network = True

    def __init__(
        self, source: str | os.PathLike[str] | Callable[..., Any], half_precision: bool = False
    ) -> None:
        super().__init__()
        self.module = source if callable(source) else None
        self.name = name_of(source) if callable(source) else full_name(source)
        self.half_precision = half_precision

    @property
    def kind(self) -> str:
        """The encoder's name and a digest of its weights.

        Only the digest tells two encoders apart.
        """
        own = self.module
        digest = load_pretrained(self.name).digest if own is None else digest_of(own)
        return f"encoder {self.name} {digest}"

    def load(self) -> None:
        """Read a pretrained model now, so that a failure is not taken for that of an image."""
        if self.module is None:
            load_pretrained(self.name)

    def forward(self, images: Sequence[Tensor], are_tiles: bool = False) -> list[Tensor]:
        """Turn `(3, H, W)` images in [0, 1] into `(D, h, w)` maps that each cover their image."""
        device, dtype = images[0].device, images[0].dtype
        half = self.half_precision and not (device.type == "cpu" or torch.is_grad_enabled())
        if self.module is None:
            network = load_pretrained(self.name).network(device, torch.float16 if half else dtype)
        else:
            network = Network.of(self.module)

        def encoded(stack: Tensor) -> Tensor:
            step = max((_CPU_PIXELS if stack.is_cpu else _DEVICE_PIXELS) // stack[0, 0].numel(), 1)
            mixed = half and self.module is not None  # since a user's weights must stay as they are
            return torch.cat([network(part, mixed) for part in stack.split(step)])

        def resized(stack: Tensor) -> Tensor:
            size = _input_size(network, (stack.shape[2], stack.shape[3]), are_tiles)
            is_same = size == stack.shape[2:]
            return stack if is_same else interpolate(stack, size, mode="bilinear", antialias=True)

        with nullcontext() if self.module is None else _one_at_a_time:
            return in_stacks(encoded, in_stacks(resized, images))

    def cell_means(
        self,
        images: Sequence[CheckedImage],
        crops: Sequence[Crop],
        cells: CellBatch,
        cores: Sequence[Box] | None = None,
    ) -> Tensor:
        """Encode the images' working copies, and return the `(B, C, D)` means over their cells.

        Args:
            cores: if the images are tiles, the part of each that its cells cover.
        """
        copies = working_copies(rgb_on(cells.device, images), crops)
        maps = self([each.to(cells.dtype) for each in copies], cores is not None)
        boxes = [crop.box for crop in crops]
        if cores is not None:
            boxes = list(map(tiles.shifted, boxes, cores))
        means = cells.by_cell(token_means(maps, boxes, Groups.of_cells(cells)))
        if not (0 * means.detach()).sum().isfinite():
            hint = '; try precision="full"' if self.half_precision else ""
            raise ValueError(f"the encoder {self.name} returned NaN or infinite values{hint}")
        return means

    def segment_means(
        self, images: Sequence[Tensor], labels: Sequence[Tensor], counts: Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """Return the `(n, D)` mean tokens and `(n,)` areas of all segments, image after image."""
        if any(tiles.is_worth_tiling((x.shape[1], x.shape[2])) for x in images):
            by_tile = map(self._means_by_tile, images, labels)
            means, areas = zip(*map(joined_over_tiles, by_tile, counts), strict=True)
            return torch.cat(means), torch.cat(areas)
        groups = Groups.of_segments(labels, counts)
        boxes = list(map(tiles.whole, groups.shapes))
        return token_means(self(images), boxes, groups)[1:], groups.areas[1:]

    def _means_by_tile(
        self, rgb: Tensor, labels: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        size = rgb.shape[1], rgb.shape[2]
        is_tiled = tiles.is_worth_tiling(size)
        for tile in tiles.tiles_of(size) if is_tiled else [tiles.Tile(*[tiles.whole(size)] * 2)]:
            core, seen = (tiles.scaled(box, size, labels.shape) for box in tile)
            present, own = labels[core].long().clamp(min=-1).unique(return_inverse=True)
            groups = Groups.of_segments([own], [len(present)])
            maps = self([rgb[:, *tile.seen]], is_tiled)
            means = token_means(maps, [tiles.shifted(seen, core)], groups)
            yield present, means[1:], groups.areas[1:]

    def extra_repr(self) -> str:
        return repr(self.name)


def given_cell_means(maps: Sequence[Tensor], cells: CellBatch) -> Tensor:
    """Average a user's `(D, h, w)` maps over the cells as an encoder's would be, to `(B, C, D)`."""
    maps = [each.to(cells.dtype) for each in move_all(maps, cells.device)]
    boxes = list(map(tiles.whole, cells.shapes))
    return cells.by_cell(token_means(maps, boxes, Groups.of_cells(cells)))


def same_features(one: str | None, other: str | None) -> bool:
    """Compare the `kind` of two feature stages. An encoder may have moved, or changed its name."""
    if one and other and one.startswith("encoder ") and other.startswith("encoder "):
        return one.split()[-1] == other.split()[-1]
    return one == other


def _input_size(network: Network, size: Size, is_tile: bool) -> Size:
    if network.size is not None or network.patch is None:
        return network.size or size
    pixels = math.prod(size)
    spacing = min(max(math.sqrt(pixels / _PATCHES), _MIN_SPACING), _MAX_SPACING)
    spacing = _MAX_SPACING if is_tile else max(spacing, math.sqrt(pixels / _MAX_PATCHES))
    patch = network.patch
    if patch < _MIN_PATCH:
        patch, spacing = _LAST_STRIDE, 2 * spacing
    height, width = (patch * min(max(round(side / spacing), 1), _MAX_PATCHES) for side in size)
    return height, width
