"""Batching samples that hold superpixels or graphs, or images of mixed sizes."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import default_collate, get_worker_info
from torchvision import tv_tensors

from ..api.embedding import Embedding
from ..superpixels.container import Superpixels


def collate(samples: Sequence[Any]) -> Any:
    """Batch samples as torch does, and also `Superpixels`, `Embedding`s and images of mixed sizes.

    Args:
        samples: what a `DataLoader` passes to its `collate_fn`.

    Returns:
        One batch, with the structure of a sample.
    """
    first = samples[0]
    if isinstance(first, Superpixels | Embedding):
        return type(first).stack(samples)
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
