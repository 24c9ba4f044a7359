"""The door: whatever a user calls an image becomes a checked `Picture`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..engine.devices import CPU
from ..engine.transfers import download, move_all
from ..io.decoding import read_raster
from ..io.pillow import from_pil
from ..io.raster import Origin, Raster
from ..linalg.grouping import end_to_end
from ..presets import Options
from ..tones.mapping import Layers, as_float, opacity, tones
from ..tones.ranges import WHITE, Box, Range
from .arrays import as_mask
from .layers import layers_of_raster, layers_of_stack, raster_of_array

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor

_DEFAULTS = Options()


@dataclass(frozen=True, eq=False)
class Picture:
    """A checked image.

    Attributes:
        values: `(1 or 3, H, W)`, zero where left out: uint8, uint16, or float in [0, 1].
            Integers stay so until they are on the device, since they are less to upload.
        mask: `(H, W)`, False where left out; None if nothing is.
        kept: the smallest rectangle that holds all of the mask.
        ranges: the image's own values of black and white: one pair, or one a band.
    """

    values: Tensor
    mask: Tensor | None = None
    kept: Box | None = None
    ranges: tuple[Range, ...] = ()
    origin: Origin = field(default_factory=Origin)

    @property
    def size(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    @property
    def box(self) -> Box:
        return self.kept or (slice(0, self.size[0]), slice(0, self.size[1]))

    @property
    def rgb(self) -> Tensor:
        """`(3, H, W)` float in [0, 1]."""
        return as_float(self.values).expand(3, -1, -1)


def load_picture(
    image: ImageLike, mask: Any = None, options: Options = _DEFAULTS, upright: bool = True
) -> Picture:
    """Read and check one image. Only a float64 tensor is kept in double precision.

    Args:
        options: its `value_range`, `bands` and `transparency` count.
        upright: whether a PIL image is turned by its EXIF orientation.
    """
    if isinstance(image, Tensor):
        return load_stack(image[None], [mask], options)[0]
    if isinstance(image, np.ndarray):
        return _from_raster(raster_of_array(image, options.bands), mask, options)
    if isinstance(image, Image.Image):
        return _from_raster(from_pil(image, upright), mask, options)
    if not isinstance(image, str | os.PathLike):
        raise TypeError(
            f"expected a path, a PIL image, a NumPy array or a tensor, got {type(image).__name__}"
        )
    raster = read_raster(image)
    try:
        return _from_raster(raster, mask, options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(image)}: {error}") from None


def load_stack(images: Tensor, masks: Sequence[Any], options: Options) -> list[Picture]:
    """Check `(B, C, H, W)` in one go, so that a GPU's waits do not grow with B."""
    with torch.autocast(images.device.type, enabled=False):  # it refuses to join mixed halves
        return _pictures(layers_of_stack(images, options.bands), masks, options)


def _from_raster(raster: Raster, mask: Any, options: Options) -> Picture:
    (picture,) = _pictures(layers_of_raster(raster, options.bands), [mask], options)
    values = picture.values.float() if picture.values.dtype == torch.float64 else picture.values
    revised = raster.origin.revised or picture.origin.revised
    return replace(picture, values=values, origin=raster.origin._replace(revised=revised))


def _pictures(layers: Layers, masks: Sequence[Any], options: Options) -> list[Picture]:
    kept = _joined(masks, layers.kept, layers.values)
    alpha = opacity(layers, kept, options.value_range == "full")
    if alpha is not None and options.transparency == "mask":
        kept, alpha = (alpha[:, 0] >= 0.5) & (True if kept is None else kept), None
    height, width = layers.values.shape[2:]
    boxes = [(slice(0, height), slice(0, width))] * len(masks)
    if kept is not None:
        boxes = list(map(_box, *download(kept.any(2), kept.any(1))))
    values, ranges, stretched = tones(layers, alpha, kept, boxes, options.value_range)
    return [
        Picture(each, mask, box, pairs, Origin(revised=changed or mask is not None))
        for each, mask, box, pairs, changed in zip(
            values,
            [None] * len(masks) if kept is None else kept,
            boxes,
            ranges,
            stretched,
            strict=True,
        )
    ]


def _joined(masks: Sequence[Any], own: Tensor | None, stack: Tensor) -> Tensor | None:
    """`(B, H, W)`: the pixels that both the user's masks and the images' own keep."""
    if all(mask is None for mask in masks):
        return own
    everything = torch.ones(stack.shape[2:], dtype=torch.bool)
    given = [everything if mask is None else as_mask(mask, stack.shape[2:]) for mask in masks]
    kept = torch.stack(move_all(given, stack.device))
    return kept if own is None else kept & own


def _box(rows: np.ndarray, columns: np.ndarray) -> Box:
    if not rows.any():
        raise ValueError(
            "the mask, nodata or transparency leaves out every pixel; "
            "in a mask, True marks the pixels to segment"
        )
    y, x = np.flatnonzero(rows).tolist(), np.flatnonzero(columns).tolist()
    return slice(y[0], y[-1] + 1), slice(x[0], x[-1] + 1)


def move_pictures(pictures: Sequence[Picture], device: torch.device) -> list[Picture]:
    """Several pictures on `device`, by one copy."""
    masks = [each.mask for each in pictures if each.mask is not None]
    moved = move_all([*(each.values for each in pictures), *masks], device)
    moved_masks = iter(moved[len(pictures) :])
    return [
        replace(each, values=values, mask=None if each.mask is None else next(moved_masks))
        for each, values in zip(pictures, moved, strict=False)
    ]


def on_host(pictures: Sequence[Picture]) -> list[Picture]:
    """As the CPU kernels take them: outside autograd, and no wider than float32."""
    values = (each.values.detach() for each in pictures)
    narrow = (each.float() if each.dtype == torch.float64 else each for each in values)
    return move_pictures([replace(p, values=v) for p, v in zip(pictures, narrow, strict=True)], CPU)


def rgb_on(device: torch.device, pictures: Sequence[Picture]) -> list[Tensor]:
    """Each picture's `rgb` on `device`, for one upload and one conversion of each dtype."""
    images = move_all([each.values for each in pictures], device)
    for dtype in {each.dtype for each in images} & set(WHITE):
        places = [place for place, each in enumerate(images) if each.dtype == dtype]
        flat = as_float(end_to_end([images[place].flatten(0, 1) for place in places]))
        parts = flat.split([images[place].numel() for place in places])
        for place, part in zip(places, parts, strict=True):
            images[place] = part.view(images[place].shape)
    return [each.expand(3, -1, -1) for each in images]


def unread_message(path: object, picture: Picture) -> str:
    count = picture.origin.unread_frames
    return (
        f"{path} has {count} more frame{'s' * (count > 1)} or slice{'s' * (count > 1)}; only the "
        "first of each such file is segmented. Pass the others as arrays, or as files of their own"
    )
