"""A call's images, masks, features and superpixels, checked and lined up picture by picture."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .images.layout import Layout
from .images.picture import Picture, as_mask, as_tensor, load_picture, load_stack
from .presets import Options
from .runtime import in_order, thread_pool
from .superpixels.cells import Cells
from .superpixels.container import Superpixels
from .superpixels.scales import Map, oversegment


@dataclass(frozen=True, eq=False)
class Sample:
    """One picture, ready for the matrix stages."""

    picture: Picture
    cells: Cells
    features: Tensor | None = None

    @property
    def working_bytes(self) -> int:
        """Roughly the device memory that solving it takes."""
        features = 0 if self.features is None else 8 * self.features.numel()
        matrices = 32 * len(self.cells.sizes) * max(self.cells.sizes) ** 2
        return 64 * self.cells.pixels.numel() + 1500 * len(self.cells.areas) + matrices + features


class Inputs:
    """Pictures are read and over-segmented only as `samples` is consumed."""

    def __init__(
        self, images: Any, mask: Any = None, features: Any = None, superpixels: Any = None
    ) -> None:
        self.layout = Layout.of(images)
        self._images = [images] if self.layout is Layout.SINGLE else list(images)
        count = len(self._images)
        if self.layout is Layout.STACKED and not count:
            raise ValueError("the batch is empty; it needs at least one image")
        mask = [mask] * count if getattr(mask, "ndim", None) == 2 else mask
        self._masks = self.layout.spread("mask", mask, count, 2)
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
        tensors = [each for each in (*self._images, *self._features) if isinstance(each, Tensor)]
        self.requires_grad = any(each.requires_grad for each in tensors)
        devices = (each.device for each in tensors if each.device.type != "cpu")
        self.device = next(devices, torch.device("cpu"))
        masked = mask is not None or any(each and each.masked for each in self._cells)
        if self.layout is Layout.STACKED and images.device.type != "cpu" and not masked:
            self._images = load_stack(images)

    def __len__(self) -> int:
        return len(self._images)

    def samples(self, options: Options, workers: int, ahead: int) -> Iterator[Sample]:
        """Threads share out the scales of one picture, or the pictures of many."""
        if len(self) == 1:
            with thread_pool(workers) as pool:
                sample = self.sample(0, options, pool.map if workers > 1 else map)
            yield sample
        elif self.device.type != "cpu" or (self.requires_grad and torch.is_grad_enabled()):
            # Autograd modes and CUDA streams belong to this thread, so tensors are touched here.
            loaded = ((index, self._load(index, host=True)) for index in range(len(self)))
            yield from in_order(lambda job: self._finish(*job, options), loaded, workers, ahead)
        else:
            prepare = torch.no_grad()(lambda index: self.sample(index, options))
            yield from in_order(prepare, range(len(self)), workers, ahead)

    def sample(self, index: int, options: Options, each: Map = map) -> Sample:
        return self._finish(index, self._load(index), options, each)

    def _finish(
        self,
        index: int,
        loaded: tuple[Picture, Picture, Tensor | None],
        options: Options,
        each: Map = map,
    ) -> Sample:
        picture, source, features = loaded
        return Sample(picture, self._cells[index] or oversegment(source, options, each), features)

    def _load(self, index: int, host: bool = False) -> tuple[Picture, Picture, Tensor | None]:
        try:
            picture = self._picture(self._images[index], self._masks[index], self._cells[index])
            source = picture.on_host() if host and self._cells[index] is None else picture
            return picture, source, _checked_features(self._features[index])
        except (TypeError, ValueError) as error:
            if self.layout is Layout.SINGLE:
                raise
            raise type(error)(f"image {index}: {error}") from None

    @staticmethod
    def _picture(image: Any, mask: Any, cells: Cells | None) -> Picture:
        if cells is not None and mask is not None:
            kept = as_mask(mask, cells.pixels.shape).cpu()
            if not kept.equal(cells.pixels.cpu() >= 0):
                raise ValueError("the superpixels have another mask; pass it to oversegment() too")
        if cells is not None and cells.masked:
            mask = cells.pixels >= 0
        picture = image if isinstance(image, Picture) else load_picture(image, mask)
        if cells is not None and cells.pixels.shape != picture.size:
            raise ValueError(
                f"the superpixels are for an image of size {tuple(cells.pixels.shape)}, "
                f"not {picture.size}; compute them after any resize or crop"
            )
        return picture


def _checked_features(features: Any) -> Tensor | None:
    if features is None:
        return None
    maps = as_tensor(features)
    if maps.ndim != 3 or maps.numel() == 0:
        raise ValueError(f"features must be (C, h, w) an image, got shape {tuple(maps.shape)}")
    return maps if maps.dtype == torch.float64 else maps.float()
