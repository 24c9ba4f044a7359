"""One image, a stack or a list: results come back in the form that the input had."""

from collections.abc import Iterable, Mapping, Sequence
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Layout(Enum):
    """The form that a call's images came in."""

    SINGLE = "single"
    STACKED = "stacked"
    LIST = "list"

    @classmethod
    def of(cls, images: Any) -> "Layout":
        whole = str | bytes | bytearray | memoryview | Tensor | np.ndarray | Mapping
        has_items = hasattr(images, "__len__") and hasattr(images, "__getitem__")
        if has_items and not isinstance(images, whole):
            return cls.LIST
        return (
            cls.STACKED
            if isinstance(images, Tensor | np.ndarray) and images.ndim == 4
            else cls.SINGLE
        )

    def arrange(self, results: Iterable[Tensor]) -> Tensor | list[Tensor]:
        """A tensor for one image, a stacked tensor for a stack, a list for a list."""
        if self is Layout.STACKED:
            return torch.stack(list(results))
        tensors = list(results)
        return tensors[0] if self is Layout.SINGLE else tensors

    def spread(self, name: str, values: Any, count: int, ndim: int) -> Sequence[Any]:
        """One `ndim`-dimensional value an image, out of an argument that accompanies them."""
        if values is None:
            return [None] * count
        batched = isinstance(values, list | tuple) or (
            isinstance(values, Tensor | np.ndarray) and values.ndim > ndim
        )
        each = list(values) if batched else [values]
        if len(each) != count:
            raise ValueError(f"got {name} for {len(each)} of {count} images; pass one an image")
        return each
