"""Whether a device works, what it lacks, and whether an error is the device's own."""

import re
from collections.abc import Callable

import torch
from torch.torch_version import TorchVersion

from .threads import lazy

CPU = torch.device("cpu")

_FAULT = re.compile(r"CUDA error|HIP error|cuDNN error|CU(BLAS|DNN)_STATUS|no kernel image")
_NO_MEMORY = re.compile(
    r"out of memory|can.t allocate memory|not enough memory|Invalid buffer size"
    # cuBLAS, cuSOLVER, cuSPARSE and cuDNN allocate for themselves, first of all their handles.
    r"|STATUS_\w*ALLOC(ATION)?_FAILED"
    r"|STATUS_(NOT_INITIALIZED|INTERNAL_ERROR)\W+when calling .?\w+Create"
    r"|Unable to find a valid cuDNN algorithm"
)


class DeviceError(ValueError):
    """A device cannot be used, or has stopped working. No input is to blame."""


class Capabilities:
    """What not every device has, such as Apple's GPUs. Most are found by trying."""

    def __init__(self, device: torch.device) -> None:
        self._device = device

    @lazy
    def float64(self) -> bool:
        return self._runs(lambda ones: ones.double())

    @lazy
    def eigh(self) -> bool:
        return self._runs(torch.linalg.eigh)

    def loops_over(self, size: int) -> bool:
        """Whether `eigh` takes a batch of that size one matrix at a time, waiting for each."""
        return self._device.type == "cuda" and size > 32 and torch.__version__ < "2.12"

    @lazy
    def int64_extremes(self) -> bool:
        return self._runs(lambda ones: (x := ones.long()).scatter_reduce(0, x, x, "amin"))

    def _runs(self, trial: Callable[[torch.Tensor], object]) -> bool:
        try:
            if self._device.type != "cpu":
                trial(torch.ones(2, 2, device=self._device))
        except (TypeError, RuntimeError) as error:
            if is_out_of_memory(error) or _FAULT.search(str(error)):
                raise
            return False
        return True


_capabilities: dict[torch.device, Capabilities] = {}


def refuse_unreliable(device: torch.device | str | int) -> None:
    """Refuse a device that would give wrong results.

    Before torch 2.14, Apple's GPUs compute some int64 operations in int32, without an error.
    """
    if str(device).startswith("mps") and TorchVersion(torch.__version__) < "2.14":
        raise DeviceError(
            f"device 'mps' gives wrong labels with torch {torch.__version__}; "
            "use 'cpu', or upgrade to torch 2.14 or later"
        )


def check_device(device: torch.device | str | int) -> torch.device:
    """The device, with its index, if it runs a kernel.

    Being listed is not enough: torch lists cards that its build has no kernels for.
    """
    refuse_unreliable(device)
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
        _capabilities.pop(ones.device, None)
    return ones.device


def capabilities(device: torch.device) -> Capabilities:
    """Find what a device can compute. That is tried anew after each `check_device`."""
    if device not in _capabilities:
        _capabilities[device] = Capabilities(device)
    return _capabilities[device]


def is_out_of_memory(error: Exception) -> bool:
    """Tell whether an error means a lack of memory.

    Only CUDA has a class for it. MPS and the CPU raise a plain `RuntimeError`.
    """
    plain = isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error))
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or bool(plain)


def release_cached_memory(device: torch.device) -> bool:
    """Give torch's unused memory back, for the libraries that allocate outside of its cache.

    Returns:
        Whether there was any.
    """
    if device.type != "cuda":
        return False
    before = torch.cuda.memory_reserved(device)
    torch.cuda.empty_cache()
    return torch.cuda.memory_reserved(device) < before


def is_fault(error: Exception, device: torch.device) -> bool:
    """Whether `error` shows that the device has failed, and not the work that it was given."""
    if device.type == "cpu" or is_out_of_memory(error):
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
