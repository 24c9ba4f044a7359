"""Whether a device works, what it lacks, and whether an error is the device's own."""

import re
from collections.abc import Callable
from typing import NamedTuple

import torch

CPU = torch.device("cpu")

_FAULT = re.compile(r"CUDA error|HIP error|cuDNN error|CU(BLAS|DNN)_STATUS|no kernel image")
_SPARE_BYTES = 8e9  # assumed where a device does not say


class DeviceError(ValueError):
    """A device cannot be used, or has stopped working. No input is to blame."""


class Abilities(NamedTuple):
    """What not every device has. Apple's GPUs lack the first, and long lacked the second."""

    float64: bool
    eigh: bool


_abilities = {CPU: Abilities(float64=True, eigh=True)}


def check_device(device: torch.device | str | int) -> torch.device:
    """The device, with its index, if it runs a kernel.

    Being listed is not enough: torch lists cards that its build has no kernels for.
    """
    try:
        ones = torch.ones(2, 2, device=device)
        works = ones.is_meta or ones.is_cpu or (ones @ ones).sum().item() == 8
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise DeviceError(
            f"device {str(device)!r} is not available ({first_sentence(error)}); "
            "use 'cpu', or a GPU that this build of torch can drive"
        ) from None
    if ones.is_meta:
        raise DeviceError("device 'meta' holds no values; use 'cpu' or 'cuda'")
    if not works:
        raise DeviceError(f"device {str(device)!r} gave a wrong sum in a trial; use 'cpu'")
    if not ones.is_cpu:
        _abilities.pop(ones.device, None)
    return ones.device


def abilities(device: torch.device) -> Abilities:
    """Found by trying, once after each `check_device`."""
    if device.type == "cpu":
        return _abilities[CPU]
    if device not in _abilities:
        _abilities[device] = Abilities(
            float64=_runs(lambda: torch.ones(1, device=device).double()),
            eigh=_runs(lambda: torch.linalg.eigh(torch.ones(2, 2, device=device))),
        )
    return _abilities[device]


def _runs(trial: Callable[[], object]) -> bool:
    try:
        trial()
    except (TypeError, RuntimeError) as error:
        if isinstance(error, torch.OutOfMemoryError) or _FAULT.search(str(error)):
            raise
        return False
    return True


def is_fault(error: Exception, device: torch.device) -> bool:
    """Whether `error` shows that the device has failed, and not the work that it was given."""
    if device.type == "cpu" or isinstance(error, torch.OutOfMemoryError):
        return False
    if isinstance(error, torch.AcceleratorError | NotImplementedError) or _FAULT.search(str(error)):
        return True
    try:
        check_device(device)
    except DeviceError:
        return True
    return False


def first_sentence(error: Exception) -> str:
    """Torch follows a cause with lines of advice on debugging."""
    return (str(error).strip() or type(error).__name__).splitlines()[0].split(". ")[0]


def free_bytes(device: torch.device) -> float:
    """The memory that new tensors can take, counting what torch holds in reserve."""
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    if device.type != "cuda":
        return _SPARE_BYTES
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
