"""Copies between the host and a device: few and large, and without a wait on the way up."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .devices import CPU, capabilities

_ALIGNMENT = 16  # bytes; enough for a view of any dtype


def upload(
    values: ArrayLike, device: torch.device | str, dtype: torch.dtype | None = None
) -> Tensor:
    """A copy of some host numbers on `device`. They are cast first, since it may lack float64."""
    return _send(torch.from_numpy(np.array(values)).to(dtype=dtype), torch.device(device))


def move_all(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """`tensors` on `device`, by one copy from each device that holds any.

    The results are views of that copy. A tensor that autograd follows travels alone.
    Doubles become single where the device has no such type.
    """
    if any(each.dtype == torch.float64 for each in tensors) and not capabilities(device).float64:
        tensors = [each.float() if each.dtype == torch.float64 else each for each in tensors]
    moved = list(tensors)
    by_device: dict[torch.device, list[int]] = {}
    for place, tensor in enumerate(tensors):
        if tensor.device == device:
            continue
        if tensor.requires_grad and torch.is_grad_enabled():
            moved[place] = _send(tensor, device)
        else:
            by_device.setdefault(tensor.device, []).append(place)
    for places in by_device.values():
        contents = [tensors[place] for place in places]
        for place, arrived in zip(places, _repack(contents, device), strict=True):
            moved[place] = arrived
    return moved


def download(*tensors: Tensor) -> list[np.ndarray]:
    """The values of `tensors` on the host, for one wait."""
    return [each.numpy() for each in move_all([each.detach() for each in tensors], CPU)]


def _repack(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Copies of one device's `tensors`, as views of a single buffer on `device`."""
    source, dtype = tensors[0].device, tensors[0].dtype
    pinned = source.type == "cpu" and device.type == "cuda"
    # Torch has few kernels for the wider unsigned types, so those travel as bytes.
    are_alike = all(x.dtype == dtype for x in tensors) and (dtype.itemsize == 1 or dtype.is_signed)
    if are_alike and len({each.shape for each in tensors}) == 1:  # in four calls, however many
        shape = len(tensors), *tensors[0].shape
        stack = torch.empty(shape, dtype=dtype, device=source, pin_memory=pinned)
        with torch.no_grad():
            return list(_send(torch.stack(list(tensors), out=stack), device).unbind())
    if are_alike:
        sizes = [each.numel() for each in tensors]
        row = torch.empty(sum(sizes), dtype=dtype, device=source, pin_memory=pinned)
        with torch.no_grad():
            pieces = _send(torch.cat([x.reshape(-1) for x in tensors], out=row), device).split(
                sizes
            )
            return [piece.view(x.shape) for piece, x in zip(pieces, tensors, strict=True)]
    lengths = [each.numel() * each.element_size() for each in tensors]
    filler = torch.zeros(_ALIGNMENT, dtype=torch.uint8, device=source)
    parts = []
    for tensor, length in zip(tensors, lengths, strict=True):
        flat = tensor.detach().contiguous().view(-1).as_strided((tensor.numel(),), (1,))
        parts += [flat.view(torch.uint8), filler[: -length % _ALIGNMENT]]
    sizes = [len(part) for part in parts]
    buffer = torch.empty(sum(sizes), dtype=torch.uint8, device=source, pin_memory=pinned)
    arrived = _send(torch.cat(parts, out=buffer), device).split(sizes)[::2]
    return [
        raw.view(each.dtype).view(each.shape) for raw, each in zip(arrived, tensors, strict=True)
    ]


def _send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a tensor to a device, without waiting where that is safe.

    Only pinned memory lets the host go on. MPS would read it after it had been freed.
    """
    if not tensor.is_cpu or device.type in ("cpu", "mps"):
        return tensor.to(device)
    # Pinning keeps the strides, and cannot copy into those of an expanded tensor.
    sent = tensor.contiguous().pin_memory() if device.type == "cuda" else tensor
    return sent.to(device, non_blocking=True)
