"""Label maps in the shapes and types that torchvision, kornia and transformers leave them in."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.transfers import download
from .arrays import as_tensor


def as_integers(name: str, labels: Tensor) -> Tensor:
    """Convert labels to int64. Floats must be whole, as a resize by nearest neighbour leaves."""
    if not labels.is_floating_point():
        return labels.long()
    values = labels.detach().float() if labels.itemsize < 4 else labels.detach()
    if not (values.isfinite() & (values == values.round())).all():
        advice = 'resize labels with mode="nearest", and take the argmax of soft memberships'
        if seem_divided_by_255(values):
            advice = "ToTensor divides labels by 255, so use PILToTensor, or (255 * labels).round()"
        raise ValueError(f"{name} must be integers, or whole numbers; {advice}")
    return values.long()


def seem_divided_by_255(values: Tensor) -> bool:
    """Whether floats are low 8-bit labels that were scaled as an image's values would be."""
    scaled = 255 * values.detach().float()
    return bool(0 < scaled.max() < 128 and (scaled - scaled.round()).abs().max() < 1e-3)


def as_label_map(name: str, labels: Any, size: Sequence[int] | None = None) -> Tensor:
    """Return one image's `(H, W)` int64 labels, which may come with an axis for one channel."""
    found = as_tensor(labels)
    if found.ndim > 2 and found.shape != (() if size is None else tuple(size)):
        is_last = found.ndim == 3 and found.shape[2] == 1 and found.shape[0] != 1
        found = found[..., 0] if is_last else found.squeeze(tuple(range(found.ndim - 2)))
    if found.ndim != 2 or not found.numel() or (size is not None and found.shape != tuple(size)):
        expected = "(H, W)" if size is None else str(tuple(size))
        raise ValueError(
            f"{name} must be one label map of shape {expected}, got {tuple(found.shape)}"
        )
    return as_integers(name, found)


def label_array(labels: Any, name: str = "labels") -> np.ndarray:
    """Return one image's labels on the host, as `(H, W)` int32."""
    (values,) = download(as_label_map(name, labels))
    if values.max() > np.iinfo(np.int32).max:
        raise ValueError(f"{name} must be under 2**31, got {values.max()}; number them from 0")
    return values.clip(-1).astype(np.int32)


def labels_of_instances(name: str, masks: Any, size: Sequence[int]) -> Tensor:
    """Return `(H, W)` labels from a label map, or from a mask for each object.

    Args:
        masks: a label map; `(N, H, W)` or `(N, 1, H, W)` masks, of which mask i gives the label
            i + 1 and the smaller lies on top; or a detection target that has those as "masks".
    """
    if isinstance(masks, Mapping) and "masks" in masks:
        masks = masks["masks"]
    found, size = as_tensor(masks).detach(), tuple(size)
    if found.shape[-2:] != size and found.shape != (*size, 1):
        raise ValueError(
            f"{name} has shape {tuple(found.shape)}, but its image is {size}; "
            "a mask is (H, W) with a value for each object, or (N, H, W) with a plane for each"
        )
    if found.numel() == size[0] * size[1]:
        return as_label_map(name, found, size)
    planes = found.reshape(-1, *size).float()
    tops = planes.flatten(1).amax(1)[:, None, None] if len(planes) else planes[:, :1, :1]
    if not ((planes >= 0) & ((tops <= 1) | (planes == 0) | (planes == tops))).all():
        raise ValueError(
            f"{name} has {len(planes)} planes, which are not the masks of single objects; "
            "pass one label map, such as masks[0], or booleans, such as logits > 0"
        )
    inside, labels = planes > 0.5, torch.zeros(size, dtype=torch.int64, device=found.device)
    for number in inside.sum((1, 2)).argsort(descending=True, stable=True).tolist():
        labels = labels.where(~inside[number], number + 1)
    return labels
