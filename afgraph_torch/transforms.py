"""torchvision v2 transforms that add a segmentation, or its superpixels, to a sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import default_collate, get_worker_info
from torchvision import tv_tensors
from torchvision.transforms import v2

from .cells.container import Superpixels
from .embedding import checked_cut
from .model import AFGraph

__all__ = ["AddSegments", "AddSuperpixels", "collate"]


class _Add(v2.Transform):
    """Adds to a dict under `key`, and to anything else at the end of a tuple."""

    def __init__(self, preset: str, key: str, options: dict[str, Any]) -> None:
        super().__init__()
        self.model, self.key = AFGraph(preset, **options), key

    def _compute(self, image: Any) -> Any:
        raise NotImplementedError

    def forward(self, *inputs: Any) -> Any:
        sample = inputs if len(inputs) > 1 else inputs[0]
        added = self._compute(_find_image(sample))
        if isinstance(sample, Mapping):
            if self.key in sample:
                raise ValueError(f"the sample already has {self.key!r}; choose another key=")
            return {**sample, self.key: added}
        return (*sample, added) if isinstance(sample, tuple | list) else (sample, added)


class AddSegments(_Add):
    """Add a `tv_tensors.Mask` of labels, which later crops and flips keep in step.

    Place it before any normalisation. `options` are those of `AFGraph`.
    """

    def __init__(
        self,
        n_segments: int | None = None,
        *,
        preset: str = "paper",
        key: str = "segments",
        **options: Any,
    ) -> None:
        super().__init__(preset, key, options)
        self.n_segments, _ = checked_cut(n_segments)

    def _compute(self, image: Any) -> tv_tensors.Mask:
        return tv_tensors.Mask(self.model(image, self.n_segments))


class AddSuperpixels(_Add):
    """Add `Superpixels`, so that loader workers do the CPU part. Batch them with `collate`.

    Place it after every crop, flip and resize: superpixels do not follow those.
    """

    def __init__(self, *, preset: str = "paper", key: str = "superpixels", **options: Any) -> None:
        super().__init__(preset, key, options)

    def _compute(self, image: Any) -> Superpixels:
        return self.model.oversegment(image)


def collate(samples: Sequence[Any]) -> Any:
    """As torch's default, but it batches `Superpixels`, and lists images of mixed sizes."""
    first = samples[0]
    if isinstance(first, Superpixels):
        return Superpixels.stack(samples)
    if isinstance(first, Mapping):
        return {key: collate([sample[key] for sample in samples]) for key in first}
    if isinstance(first, tuple | list):
        parts = [collate(part) for part in zip(*samples, strict=True)]
        return type(first)(*parts) if hasattr(first, "_fields") else parts
    if isinstance(first, Image.Image) or len({getattr(each, "shape", 0) for each in samples}) > 1:
        return _in_one_buffer(samples)
    return default_collate(list(samples))


def _in_one_buffer(items: Sequence[Any]) -> list[Any]:
    """Each buffer that leaves a worker holds a file open, and a process may have only 1,024."""
    plain = all(isinstance(x, Tensor) and x.is_cpu and not x.requires_grad for x in items)
    if not plain or get_worker_info() is None:
        return list(items)
    groups = {dtype: [x for x in items if x.dtype == dtype] for dtype in {x.dtype for x in items}}
    parts = {
        dtype: iter(torch.cat([x.flatten() for x in group]).split([x.numel() for x in group]))
        for dtype, group in groups.items()
    }
    views = [next(parts[each.dtype]).view(each.shape) for each in items]
    return [
        tv_tensors.wrap(view, like=each) if isinstance(each, tv_tensors.TVTensor) else view
        for view, each in zip(views, items, strict=True)
    ]


def _find_image(sample: Any) -> Any:
    """As v2 does: the first PIL image or `tv_tensors.Image`, else the first plain tensor."""
    leaves = tree_leaves(sample)
    marked = [leaf for leaf in leaves if isinstance(leaf, Image.Image | tv_tensors.Image)]
    plain = [leaf for leaf in leaves if type(leaf) is Tensor and leaf.ndim >= 2]
    if not marked + plain:
        raise TypeError("the sample holds no image; give it a PIL image or a (C, H, W) tensor")
    return (marked + plain)[0]
