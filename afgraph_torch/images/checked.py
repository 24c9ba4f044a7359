"""The entry point: every kind of image that a user may pass becomes a `CheckedImage`."""

import io
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..engine.devices import CPU
from ..engine.transfers import download, move_all
from ..intensity.mapping import (
    BandStack,
    MaskedStack,
    as_float,
    as_pairs,
    opacity,
    scale_intensities,
)
from ..intensity.planes import contiguous
from ..intensity.ranges import WHITE, Box, Range, is_ordinary_photograph
from ..intensity.shared import IntensityMap, SharedScaling
from ..io.decoding import read_raster
from ..io.pillow import from_pil
from ..io.quiet import quietly
from ..io.raster import Origin, Raster
from ..linalg.grouping import concat_flat
from ..presets import Options
from .band_stack import bands_of_raster, bands_of_stack, raster_of_array
from .masks import as_mask

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray | Tensor | bytes | BinaryIO

Also = Callable[[MaskedStack], Sequence[Any]]
"""Computes a further result from each image's stored values, before they are scaled."""

_DEFAULTS = Options()


@dataclass(frozen=True, eq=False)
class CheckedImage:
    """A checked image.

    Attributes:
        values: `(1 or 3, H, W)`, zero where masked: uint8, uint16, or float in [0, 1].
            Integers stay so until they are on the device, since they are less to upload.
        mask: `(H, W)`, False where masked; None if nothing is.
        kept: the smallest rectangle that holds all of the mask.
        ranges: the image's own values of black and white: one pair, or one a band.
        empty: whether every pixel is masked. `kept` is then the first pixel.
        extra: what the reader's `Also` made of it.
        bands: `(C, H, W)` in [0, 1], if it has over three and was read in a shared scaling.
    """

    values: Tensor
    mask: Tensor | None = None
    kept: Box | None = None
    ranges: tuple[Range, ...] = ()
    empty: bool = False
    extra: Any = None
    origin: Origin = field(default_factory=Origin)
    bands: Tensor | None = None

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


def load_image(
    image: ImageLike | Raster,
    mask: Any = None,
    options: Options = _DEFAULTS,
    upright: bool = True,
    also: Also | None = None,
) -> CheckedImage:
    """Read and check one image. Only a float64 tensor is kept in double precision.

    Args:
        options: its `value_range`, `bands` and `transparency` count.
        upright: whether a PIL image is turned by its EXIF orientation.
    """
    if isinstance(image, Tensor):
        return load_stack(image[None], [mask], options, also)[0]
    if isinstance(image, np.ndarray):
        return _from_raster(raster_of_array(image, options.bands), mask, options, also)
    if isinstance(image, Raster):
        return _from_raster(image, mask, options, also)
    if isinstance(image, Image.Image):
        with quietly():
            raster = from_pil(image, upright)
        return _from_raster(raster, mask, options, also)
    if (data := encoded(image)) is not None:
        return _from_raster(read_raster(data, bands=options.highest_band), mask, options, also)
    if not isinstance(image, str | os.PathLike):
        raise TypeError(
            "expected a path, a PIL image, a NumPy array, a tensor, encoded bytes or a binary "
            f"file, got {type(image).__name__}"
        )
    raster = read_raster(image, bands=options.highest_band)
    try:
        return _from_raster(raster, mask, options, also)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{os.fspath(image)}: {error}") from None


def encoded(image: Any) -> bytes | None:
    """An image's bytes, if it came as such or as an open file. That keeps its position."""
    if isinstance(image, bytes | bytearray | memoryview):
        return bytes(image)
    if not hasattr(image, "read"):
        return None
    place = image.tell() if hasattr(image, "seekable") and image.seekable() else None
    if isinstance(image, io.TextIOBase):
        raise TypeError('the file is open as text; open it with "rb"')
    data: bytes = image.read()
    if place is not None:
        if not data:  # it has just been written
            image.seek(0)
            data = image.read()
        image.seek(place)
    return data


def load_stack(
    images: Tensor, masks: Sequence[Any], options: Options, also: Also | None = None
) -> list[CheckedImage]:
    """Check `(B, C, H, W)` in one go, so that a GPU's waits do not grow with B."""
    with torch.autocast(images.device.type, enabled=False):  # it refuses to join mixed halves
        return _images(bands_of_stack(images, options.bands), masks, options, also)


def _from_raster(raster: Raster, mask: Any, options: Options, also: Also | None) -> CheckedImage:
    (image,) = _images(bands_of_raster(raster, options), [mask], options, also)
    values = image.values.float() if image.values.dtype == torch.float64 else image.values
    return replace(image, values=values, origin=raster.origin)


def _images(
    band_stack: BandStack, masks: Sequence[Any], options: Options, also: Also | None
) -> list[CheckedImage]:
    if not (also or options.shared_scaling) and (
        photograph := _as_it_is(band_stack, masks, options)
    ):
        return [photograph]
    stack, empty = stack_of(band_stack, masks, options)
    extras = also(stack) if also else [None] * len(masks)
    if (scaling := shared_map(stack, options)) is not None:
        return scaled_images(stack, empty, extras, scaling, options)
    values, ranges = scale_intensities(stack, options.value_range)
    kept = [None] * len(masks) if stack.kept is None else stack.kept[:, 0]
    return list(map(CheckedImage, values, kept, stack.boxes, ranges, empty, extras))


def shared_map(stack: MaskedStack, options: Options) -> IntensityMap | None:
    """Find the map that `ScaledOptions` prescribe for images of this form, if they do."""
    return SharedScaling.decoded(options.shared_scaling).map_for(stack)


def scaled_images(
    stack: MaskedStack,
    empty: Sequence[bool],
    extras: Sequence[Any],
    scaling: IntensityMap,
    options: Options,
) -> list[CheckedImage]:
    """Make images in a given scaling. With `ScaledOptions`, those of many bands keep them."""
    nothing, ranges = [None] * len(empty), [as_pairs(scaling.curves[:, ::3])] * len(empty)
    kept = nothing if stack.kept is None else stack.kept[:, 0]
    has_bands = options.shared_scaling and scaling.mix is not None
    bands = scaling.bands(stack).float() if has_bands else nothing
    values, origins = scaling.show(stack).float(), [Origin()] * len(empty)
    return list(map(CheckedImage, values, kept, stack.boxes, ranges, empty, extras, origins, bands))


def _as_it_is(band_stack: BandStack, masks: Sequence[Any], options: Options) -> CheckedImage | None:
    """Pass an ordinary photograph on the host, for which all the other steps would do nothing."""
    values, alpha, kept, is_colour, white = band_stack
    is_plain = len(masks) == 1 and all(each is None for each in (masks[0], alpha, kept, white))
    if not (is_plain and is_colour and values.is_cpu and values.dtype == torch.uint8):
        return None
    if options.value_range != "auto" or values.shape[1] not in (1, 3):
        return None
    if not is_ordinary_photograph((planes := contiguous(values)[0]).numpy()):
        return None
    whole = slice(0, planes.shape[1]), slice(0, planes.shape[2])
    return CheckedImage(planes, None, whole, ((0.0, 255.0),))


def stack_of(
    band_stack: BandStack, masks: Sequence[Any], options: Options
) -> tuple[MaskedStack, list[bool]]:
    """Apply the user's masks and the option `transparency`, and tell which images keep nothing."""
    kept = _joined(masks, band_stack.kept, band_stack.values)
    alpha = opacity(band_stack, kept, options.value_range == "full")
    if alpha is not None and options.transparency == "mask":
        kept, alpha = (alpha[:, 0] >= 0.5) & (True if kept is None else kept), None
    if kept is None:
        whole = slice(0, band_stack.values.shape[2]), slice(0, band_stack.values.shape[3])
        return MaskedStack(band_stack, alpha, None, [whole] * len(masks)), [False] * len(masks)
    rows, columns = download(kept.any(2), kept.any(1))
    boxes = list(map(_box, rows, columns))
    return MaskedStack(band_stack, alpha, kept[:, None], boxes), [not each.any() for each in rows]


def _joined(masks: Sequence[Any], own: Tensor | None, stack: Tensor) -> Tensor | None:
    """`(B, H, W)`: the pixels that both the user's masks and the images' own keep."""
    if all(mask is None for mask in masks):
        return own
    everything = torch.ones(stack.shape[2:], dtype=torch.bool)
    given = [everything if mask is None else as_mask(mask, stack.shape[2:]) for mask in masks]
    kept = torch.stack(move_all(given, stack.device))
    return kept if own is None else kept & own


def _box(rows: np.ndarray, columns: np.ndarray) -> Box:
    y, x = (np.flatnonzero(each).tolist() or [0] for each in (rows, columns))
    return slice(y[0], y[-1] + 1), slice(x[0], x[-1] + 1)


def cropped(image: CheckedImage, box: Box) -> CheckedImage:
    """Copy some rows and columns of an image."""
    mask = None if image.mask is None else image.mask[box]
    bands = None if image.bands is None else image.bands[:, *box]
    return replace(image, values=image.values[:, *box].clone(), mask=mask, kept=None, bands=bands)


def move_images(images: Sequence[CheckedImage], device: torch.device) -> list[CheckedImage]:
    """Several images on `device`, by one copy."""
    masks = [each.mask for each in images if each.mask is not None]
    moved = move_all([*(each.values for each in images), *masks], device)
    moved_masks = iter(moved[len(images) :])
    return [
        replace(each, values=values, mask=None if each.mask is None else next(moved_masks))
        for each, values in zip(images, moved, strict=False)
    ]


def on_host(images: Sequence[CheckedImage]) -> list[CheckedImage]:
    """Bring images to the host for the CPU kernels: outside autograd, and no wider than float32."""
    values = (each.values.detach() for each in images)
    narrow = (each.float() if each.dtype == torch.float64 else each for each in values)
    return move_images([replace(p, values=v) for p, v in zip(images, narrow, strict=True)], CPU)


def rgb_on(device: torch.device, checked_images: Sequence[CheckedImage]) -> list[Tensor]:
    """Each image's `rgb` on `device`, for one upload and one conversion of each dtype."""
    images = move_all([each.values for each in checked_images], device)
    for dtype in {each.dtype for each in images} & set(WHITE):
        places = [place for place, each in enumerate(images) if each.dtype == dtype]
        flat = as_float(concat_flat([images[place].flatten(0, 1) for place in places]))
        parts = flat.split([images[place].numel() for place in places])
        for place, part in zip(places, parts, strict=True):
            images[place] = part.view(images[place].shape)
    return [each.expand(3, -1, -1) for each in images]


def unread_message(path: object, image: CheckedImage) -> str:
    count = image.origin.unread_frames
    noun = "frames or slices" if count > 1 else "frame or slice"
    return (
        f"{path} has {count} more {noun}; only the "
        "first of each such file is segmented. Pass the others as arrays, or use "
        "`afgraph segment --stack`"
    )


def empty_message(name: object) -> str:
    return (
        f"the mask, nodata or transparency of {name} covers every pixel, so all its labels "
        "are -1. In a mask, True marks the pixels to segment"
    )
