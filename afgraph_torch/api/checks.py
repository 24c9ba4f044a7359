"""Checks of the arguments that cuts and `refine` take."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..engine.devices import CPU
from ..engine.transfers import move_all
from ..images.arrays import as_tensor, check_channels_first
from ..presets import check_count, check_number


def checked_cut(
    n_segments: Any, detail: Any = None, markers: Any = None
) -> tuple[int | None, float | None]:
    if markers is not None and (n_segments is not None or detail is not None):
        raise ValueError("markers decide the segments; pass no n_segments or detail with them")
    return (
        None if n_segments is None else check_count("n_segments", n_segments),
        None if detail is None else check_number("detail", detail),
    )


def marker_values(markers: Sequence[Any], n_classes: int | None) -> Tensor:
    """List the marker that each channel of soft memberships stands for."""
    held = [as_tensor(each).long().unique().cpu() for each in markers]
    values = torch.cat(held or [torch.zeros(0)]).unique()
    values = values[values > 0]
    if n_classes is None:
        return values if len(values) else torch.ones(1, dtype=torch.int64)
    if (values > check_count("n_classes", n_classes)).any():
        raise ValueError(
            f"a marker is {int(values[-1])}, but n_classes is {n_classes}; mark class c with c + 1"
        )
    return torch.arange(1, n_classes + 1)


def check_maps(name: str, maps: Sequence[Tensor], sizes: Sequence[tuple[int, int]]) -> None:
    """Check one `(C, h, w)` map for each image of those sizes."""
    for each, size in zip(maps, sizes, strict=True):
        if each.ndim != 3 or not each.numel() or each.is_complex():
            raise ValueError(
                f"{name} must be real and (C, h, w) an image, got shape {tuple(each.shape)}"
            )
        check_channels_first(name, each, size)
    if len({len(each) for each in maps}) > 1:
        raise ValueError(f"every image needs {name} with the same number of channels")


def checked_weights(weights: Sequence[Any], is_alone: bool) -> list[Tensor]:
    """Check `refine`'s weights. In a batch, an image whose weights are all 0 gets even ones."""
    given = [as_tensor(each) for each in weights if each is not None]
    if len(given) < len(weights) or any(each.ndim != 2 or not each.numel() for each in given):
        raise ValueError("weight must be (h, w) for every image")
    lows, highs = _ranges(given)
    if not (highs.isfinite() & (lows >= 0)).all() or (is_alone and not highs.all()):
        raise ValueError("weight must be finite, not negative, and above 0 somewhere")
    return [x if high else torch.ones_like(x) for x, high in zip(given, highs, strict=True)]


def check_probabilities(maps: Sequence[Tensor]) -> None:
    lows, highs = _ranges([each.detach().nan_to_num(0) for each in maps])
    if (lows < -1e-3).any() or (highs > 1 + 1e-2).any():
        raise ValueError("probabilities must lie in [0, 1]; apply a softmax to logits")


def _ranges(maps: Sequence[Tensor]) -> Tensor:
    """Return the `(2, n)` least and greatest values of the maps, for one wait."""
    ends = [torch.stack(each.detach().float().aminmax()) for each in maps]
    return torch.stack(move_all(ends, CPU), 1) if ends else torch.zeros(2, 0)
