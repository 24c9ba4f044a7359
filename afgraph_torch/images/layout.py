"""One image, a stack or a list: results come back in the form that the input had."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import Enum
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.memory import large_empty


def by_position(values: Any) -> Any:
    """A table's column as a list; anything else as it is.

    pandas looks items up by their label, and Arrow wraps each of them.
    """
    if hasattr(values, "iloc") and values.ndim != 1:
        raise TypeError("got a whole table; pass its column of images, such as table['image']")
    if hasattr(values, "iloc") or (isinstance(values, np.ndarray) and _is_column(values)):
        return values.tolist()
    return values.to_pylist() if hasattr(values, "to_pylist") else values


def _is_column(array: np.ndarray) -> bool:
    return array.ndim == 1 and array.dtype.kind in "OUS"


def _stacked(results: Iterator[Tensor], count: int) -> Tensor:
    first = next(results)
    stack = large_empty((count, *first.shape), first)
    # Torch would share each copy among its threads, which then spin on cores that workers need.
    target = stack.numpy() if stack.is_cpu else stack
    for place, each in enumerate(chain([first], results)):
        target[place] = each
    return stack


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

    def arrange(self, results: Iterable[Tensor], count: int = 0) -> Tensor | list[Tensor]:
        """A tensor for one image, a stacked tensor for a stack, a list for a list.

        Given their `count`, results are copied into the stack as they come. That halves the peak
        memory, and is done while later images are still being solved.
        """
        if self is Layout.STACKED and count == 1:
            (only,) = results
            return only[None]
        if self is Layout.STACKED and count:
            return _stacked(iter(results), count)
        if self is Layout.STACKED:
            return torch.stack(list(results))
        tensors = list(results)
        return tensors[0] if self is Layout.SINGLE else tensors

    def spread(self, name: str, values: Any, count: int, ndim: int) -> Sequence[Any]:
        """One `ndim`-dimensional value an image, out of an argument that accompanies them."""
        if values is None:
            return [None] * count
        values = by_position(values)
        batched = isinstance(values, list | tuple) or (
            isinstance(values, Tensor | np.ndarray) and values.ndim > ndim
        )
        each = list(values) if batched else [values]
        if len(each) != count:
            raise ValueError(f"got {name} for {len(each)} of {count} images; pass one an image")
        return each
