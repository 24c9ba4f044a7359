"""A call's images, masks, features and superpixels, checked and lined up image by image."""

import itertools
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import IterableDataset

from ..engine.devices import CPU
from ..engine.threads import Map
from ..engine.transfers import move_all
from ..images.arrays import as_tensor, check_channels_first, refuse_tokens
from ..images.checked import (
    Also,
    CheckedImage,
    empty_message,
    encoded,
    load_image,
    load_stack,
    on_host,
    unread_message,
)
from ..images.items import image_in
from ..images.layout import Layout, by_position
from ..images.masks import as_mask
from ..pipeline.samples import Sample, needs_host, prepare_sample
from ..pipeline.stages import Pipeline
from ..superpixels.container import Superpixels

_PIXELS_AT_ONCE = 1 << 24  # of a stack on a device: checked, and fetched, for one wait
_SMALL_PIXELS = 10_000  # below this, checking one image costs about as much as checking many


class Entry(NamedTuple):
    """One image's place in the call, and what the calling thread has read of it."""

    place: int
    given: Any = None
    image: CheckedImage | None = None
    host_copy: CheckedImage | None = None
    features: Tensor | None = None


class Inputs:
    """The items of a call's stream. Images are read only as it is consumed.

    Args:
        device: where the work will be done; by default, where the input is.
        markers: their negative values mask pixels, unless superpixels are given.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        device: torch.device | None,
        images: Any,
        mask: Any = None,
        features: Any = None,
        superpixels: Any = None,
        *,
        markers: Any = None,
        also: Also | None = None,
    ) -> None:
        images = by_position(images)
        self.pipeline, self.options, self.layout = pipeline, pipeline.options, Layout.of(images)
        if (
            self.layout is Layout.SINGLE
            and isinstance(images, Iterator | IterableDataset)
            and not hasattr(images, "read")
        ):
            raise TypeError("the images have no length; pass a list, or use AFGraph.stream()")
        self._images: Any = [images] if self.layout is Layout.SINGLE else images
        self._unread, self._also = itertools.count(), also
        count = len(self._images)
        if self.layout is Layout.STACKED and not count:
            raise ValueError("the batch is empty; it needs at least one image")
        mask = [mask] * count if _is_one_mask(mask) else mask
        self._masks = self.layout.spread("mask", mask, count, 2)
        self.markers = self.layout.spread("markers", markers, count, 2)
        if markers is not None and superpixels is None:
            self._masks = list(map(_without_negative, self._masks, self.markers))
        if self.layout is not Layout.SINGLE and getattr(features, "ndim", None) == 3 and count > 1:
            features = list(features)  # a batch of tokens, which is refused by name
        self._features = self.layout.spread("features", features, count, 3)
        if not isinstance(superpixels, Superpixels | None):
            raise TypeError(
                "superpixels must come from oversegment() or Superpixels.from_labels(), "
                f"got {type(superpixels).__name__}"
            )
        cells = None if superpixels is None else superpixels._cells
        self._cells = self.layout.spread("superpixels", cells, count, 0)
        if len({getattr(each, "shape", ())[:1] for each in self._features}) > 1:
            raise ValueError("every image needs features, with the same number of channels")
        if pipeline.encoder is not None and features is None:
            pipeline.encoder.load()
        is_lazy = self.layout is Layout.LIST and not isinstance(images, list | tuple)
        self._fetched = {0: images[0]} if is_lazy and count else {}  # it stands for all, so far
        known = (
            self._fetched.values()
            if is_lazy
            else images
            if self.layout is Layout.LIST
            else [images]
        )
        given = (*map(_tensor_in, known), *self._features)
        tensors = [each for each in given if isinstance(each, Tensor)]
        self.requires_grad = any(each.requires_grad for each in tensors)
        self.device = device or next((each.device for each in tensors if not each.is_cpu), CPU)

    def __len__(self) -> int:
        return len(self._images)

    def __iter__(self) -> Iterator[Entry]:
        """Autograd's modes and CUDA's streams belong to this thread, so it reads such tensors."""
        if self.layout is Layout.STACKED and (
            _needs_caller(self._images) or _is_small(self._images)
        ):
            at_once = max(_PIXELS_AT_ONCE // max(self._images.shape[2:].numel(), 1), 1)
            for number, part in enumerate(as_tensor(self._images).split(at_once)):
                places = range(number * at_once, number * at_once + len(part))
                yield from self._entries(places, self._read_stack(places, part))
            return
        for place in range(len(self)):
            cells = self._cells[place]
            item = self._fetched.pop(place) if place in self._fetched else self._images[place]
            with self._named(place):
                image = image_in(item)
                image = image if (data := encoded(image)) is None else data  # a file may come twice
            given = image, self._masks[place], self._features[place]
            if any(map(_needs_caller, (*given, cells.pixels if cells and cells.masked else None))):
                yield from self._entries([place], [self._read(place, image)])
            else:
                yield Entry(place, image)

    def read(self, entry: Entry) -> tuple[CheckedImage, CheckedImage, Tensor | None]:
        """An entry's image, a copy on the host if one is needed, and its features."""
        place, image, checked, host_copy, features = entry
        if checked is None:
            checked = self._read(place, image)
            features = self._read_features(place, checked)
        return checked, host_copy or checked, features

    def prepare(self, entry: Entry, each: Map, gradients: bool = False) -> Sample:
        """The stream's first step, for a worker thread."""
        image, host_copy, features = self.read(entry)
        cells = self._cells[entry.place]
        sample = prepare_sample(
            self.pipeline,
            image,
            self.device,
            each,
            host_copy=host_copy,
            cells=cells,
            features=features,
            gradients=gradients,
        )
        return replace(sample, place=entry.place)

    def _entries(self, places: Sequence[int], images: Sequence[CheckedImage]) -> Iterator[Entry]:
        cells = self._cells[places[0]]
        needed = any(needs_host(self.pipeline, each, cells, self.device) for each in images)
        copies = on_host(images) if needed else images
        return map(
            Entry,
            places,
            itertools.repeat(None),
            images,
            copies,
            map(self._read_features, places, images),
        )

    def _read(self, place: int, image: Any) -> CheckedImage:
        cells = self._cells[place]
        with self._named(place):
            upright = cells is None or cells.upright
            checked = load_image(image, self._mask(place), self.options, upright, self._also)
            self._check_size(place, checked.size)
            self._check_masks([place], [checked])
        if checked.origin.unread_frames and next(self._unread) == 0:
            warnings.warn(
                unread_message(
                    image if isinstance(image, str | os.PathLike) else f"image {place}", checked
                ),
                stacklevel=2,
            )
        self._mention_empty([place], [checked])
        return checked

    def _mention_empty(self, places: Sequence[int], images: Sequence[CheckedImage]) -> None:
        for place, image in zip(places, images, strict=True):
            if image.empty:
                name = "the image" if self.layout is Layout.SINGLE else f"image {place}"
                warnings.warn(empty_message(name), stacklevel=2)

    def _read_stack(self, places: Sequence[int], stack: Tensor) -> list[CheckedImage]:
        with suppress(TypeError, ValueError):
            for place in places:
                self._check_size(place, tuple(stack.shape[2:]))
            images = load_stack(
                stack, [self._mask(place) for place in places], self.options, self._also
            )
            self._check_masks(places, images)
            self._mention_empty(places, images)
            return images
        return list(map(self._read, places, stack))  # which names the image at fault

    def _mask(self, place: int) -> Any:
        """Superpixels remember the mask that they were made with."""
        mask, cells = self._masks[place], self._cells[place]
        return cells.pixels >= 0 if mask is None and cells is not None and cells.masked else mask

    def _check_masks(self, places: Sequence[int], images: Sequence[CheckedImage]) -> None:
        """Superpixels without a mask are not looked at, since a worker may not touch a device."""
        pairs = [(self._cells[n], each.mask) for n, each in zip(places, images, strict=True)]
        masked = [(cells, mask) for cells, mask in pairs if cells and mask is not None]
        if masked:
            maps = [x.pixels if x.masked else torch.zeros_like(mask) for x, mask in masked]
            theirs = torch.stack([each >= 0 for each in move_all(maps, masked[0][1].device)])
            if not theirs.equal(torch.stack([mask for _, mask in masked])):
                raise ValueError("the superpixels have another mask; pass it to oversegment() too")

    def _check_size(self, place: int, size: tuple[int, ...]) -> None:
        cells = self._cells[place]
        if cells is not None and cells.pixels.shape != size:
            raise ValueError(
                f"the superpixels are for an image of size {tuple(cells.pixels.shape)}, "
                f"not {size}; compute them after any resize or crop"
            )

    def _read_features(self, place: int, image: CheckedImage) -> Tensor | None:
        if self._features[place] is None:
            return None
        with self._named(place):
            maps = as_tensor(self._features[place])
            refuse_tokens("features", maps.shape, image.size)
            if maps.ndim != 3 or maps.numel() == 0:
                shape = tuple(maps.shape)
                raise ValueError(f"features must be (C, h, w) an image, got shape {shape}")
            check_channels_first("features", maps, image.size)
        return maps if maps.dtype == torch.float64 else maps.float()

    @contextmanager
    def _named(self, place: int) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            if self.layout is Layout.SINGLE:
                raise
            raise type(error)(f"image {place}: {error}") from None


def _needs_caller(value: Any) -> bool:
    return isinstance(value, Tensor) and (value.requires_grad or not value.is_cpu)


def _tensor_in(item: Any) -> Any:
    """An item that is at fault is named when its turn comes."""
    with suppress(TypeError, ValueError):
        return image_in(item)
    return None


def _is_one_mask(mask: Any) -> bool:
    return isinstance(mask, Image.Image) or getattr(mask, "ndim", None) == 2


def _without_negative(mask: Any, markers: Any) -> Any:
    """Markers of a wrong shape are left to the cut, which says so."""
    marks = as_tensor(markers)
    if marks.ndim != 2 or not marks.dtype.is_signed or (marks >= 0).all():
        return mask
    return (
        marks >= 0 if mask is None else (marks >= 0) & as_mask(mask, marks.shape).to(marks.device)
    )


def _is_small(stack: Any) -> bool:
    return isinstance(stack, Tensor) and stack.shape[2:].numel() <= _SMALL_PIXELS
