"""How much memory is free, and keeping the C library's heap in order."""

import ctypes
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil
import torch

_SPARE_BYTES = 8e9  # assumed where a device does not say
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_FILES = (  # of cgroups v2 and v1: the limit, the use, and the part of that which is only cache
    ("memory.max", "memory.current", "inactive_file"),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_NO_LIMIT = 2**60
_LARGEST_REUSED = 32_000_000  # bytes; glibc maps any larger block afresh, whatever it has seen
_SECONDS_A_TRIM = 10  # after each trim, the pages of the next maps must be cleared again

Item = TypeVar("Item")


def free_bytes(device: torch.device) -> float:
    """The memory that new tensors can take, counting what torch holds in reserve."""
    if device.type == "cpu":
        return min([psutil.virtual_memory().available, *_room_in_groups()])
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    if device.type != "cuda":
        return _SPARE_BYTES
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def large_empty(shape: Sequence[int], like: torch.Tensor) -> torch.Tensor:
    """`like.new_empty(shape)`. On a CPU it is in huge pages, which take fewer faults to fill."""
    if not like.is_cpu or 0 in shape:
        return like.new_empty(shape)
    flat = np.empty(math.prod(shape) * like.element_size(), np.uint8)  # NumPy asks for such pages
    return torch.from_numpy(flat).view(like.dtype).view(*shape)


def trim_heap() -> None:
    """Give the heap's free pages back to the system, if the C library can."""
    if (trim := _heap_trimmer()) is not None:
        trim(0)


def with_trimmed_heap(items: Iterable[Item]) -> Iterator[Item]:
    """The items of a run, during which glibc reuses large blocks, and does not hoard the gaps.

    glibc learns from the largest block that it has freed which sizes to keep. It would else have
    the system clear fresh pages for every map of a network.
    """
    trim, last = _heap_trimmer(), time.monotonic()
    np.empty(_LARGEST_REUSED, np.uint8)
    for item in items:
        yield item
        if trim and time.monotonic() - last > _SECONDS_A_TRIM:
            trim(0)
            last = time.monotonic()


@cache
def _heap_trimmer() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def _room_in_groups() -> Iterator[int]:
    """A container or a cluster's job may have far less than its machine."""
    for folder, (limit, use, cached) in _limiting_groups():
        with suppress(OSError, ValueError):
            words = (folder / "memory.stat").read_text().split()
            freeable = int(words[words.index(cached) + 1]) if cached in words else 0
            yield int((folder / limit).read_text()) - int((folder / use).read_text()) + freeable


@cache
def _limiting_groups() -> list[tuple[Path, tuple[str, str, str]]]:
    """List this process's control groups that have a limit, and those above them."""
    try:
        lines = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return []
    found = []
    for _, controllers, name in lines:
        if not controllers or "memory" in controllers.split(","):
            own, files = Path(name.lstrip("/")), _FILES[bool(controllers)]
            for folder in (_GROUPS / controllers / each for each in (own, *own.parents)):
                with suppress(OSError, ValueError):  # "max" is no limit
                    if int((folder / files[0]).read_text()) < _NO_LIMIT:
                        found.append((folder, files))
    return found
