"""`link_labels`: the public function."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeVar, cast, overload

import numpy as np
import torch
from torch import Tensor

from ...engine.transfers import download
from ...images.arrays import as_tensor
from ...images.label_maps import as_integers
from ...presets import check_choice

Frame = TypeVar("Frame", Tensor, np.ndarray)


class LinkedLabels(Iterator[Frame]):
    """The iterator of label maps that `link_labels` returns.

    Attributes:
        parents: for each label that a division has started so far, the label that divided.
        background: 0 if that label is the background, and else None.
        along: "time" or "z".
    """

    def __init__(self, frames: Iterator[Any], background: bool, along: str) -> None:
        from .linker import Linker  # it imports SciPy

        self._frames, self._linker = frames, Linker(along == "time", int(background))
        self.parents: dict[int, int] = self._linker.parents
        self.background, self.along = 0 if background else None, along

    def __next__(self) -> Frame:
        frame = next(self._frames)
        labels = checked_frame(frame)
        segments, lasting = self._linker.add(labels)
        index = segments.pixels.reshape(labels.shape)
        linked = np.where(index < 0, labels, np.append(lasting, 0)[index])
        linked = linked.reshape(np.shape(frame))
        is_tensor = isinstance(frame, Tensor)
        return cast(Frame, torch.from_numpy(linked).to(frame.device) if is_tensor else linked)


@overload
def link_labels(
    frames: Iterable[Tensor], *, background: bool = False, along: Literal["time", "z"] = "time"
) -> LinkedLabels[Tensor]: ...
@overload
def link_labels(
    frames: Iterable[Any], *, background: bool = False, along: Literal["time", "z"] = "time"
) -> LinkedLabels[np.ndarray]: ...
def link_labels(
    frames: Iterable[Any], *, background: bool = False, along: Literal["time", "z"] = "time"
) -> LinkedLabels[Tensor] | LinkedLabels[np.ndarray]:
    """Renumber a sequence of label maps, so that each segment keeps its label.

    A label survives drift of the whole field and a gap of one frame. One that has ended is never
    used again. It reads one frame for each that it gives, so the sequence may be endless.

    Args:
        frames: `(H, W)` integer tensors or arrays of one size; or `(Z, H, W)` volumes. Negative
            values stay as they are.
        background: whether 0 is the background, which stays 0, and not a segment.
        along: "time", in which a division starts two new labels; or "z", for a volume's slices.

    Returns:
        An iterator of int64 maps: tensors on their own device for tensors, and else arrays. Its
        `parents` is a dict from each daughter's label to her mother's.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> frames = torch.tensor([[[1, 1, 0, 2, 2]], [[2, 2, 0, 1, 1]]])
        >>> [labels.tolist() for labels in af.link_labels(frames, background=True)]
        [[[1, 1, 0, 2, 2]], [[1, 1, 0, 2, 2]]]
    """
    check_choice("along", along, ("time", "z"))
    if not isinstance(background, bool):
        raise TypeError(f"background must be True or False, got {background!r}")
    if isinstance(frames, str | bytes) or getattr(frames, "ndim", 3) < 3:
        raise TypeError("link_labels() takes an iterable of label maps, and not a single one")
    return LinkedLabels[Any](iter(frames), background, along)


def checked_frame(frame: Any) -> np.ndarray:
    if not isinstance(frame, Tensor | np.ndarray | list):
        raise TypeError(f"a frame must be a tensor or an array, got {type(frame).__name__}")
    labels = as_tensor(frame)
    if labels.ndim == 4 and 1 in labels.shape[:2]:  # as a network's output has them
        labels = labels.flatten(0, 1)
    if labels.ndim not in (2, 3) or not labels.numel():
        shape = tuple(labels.shape)
        raise ValueError(f"a frame must be (H, W) or (Z, H, W) labels, got shape {shape}")
    return download(as_integers("a frame", labels))[0]
