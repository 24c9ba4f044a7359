"""Full float32 arithmetic, without which the solvers could not reach their tolerances.

Torch's precision flags belong to the whole process, and form a tree in which a flag of "none"
follows its parent. They are raised while anyone holds them, and then put back as they were.

Some of this needs torch's private functions. Without them, the older public switches are set, and
a backward pass keeps the user's settings.
"""

import os
import re
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import torch
from torch import Tensor
from torch.autograd.graph import Node

Flag = tuple[str, str]  # torch's names of a back end and of an operation

_PARENTS: tuple[Flag, ...] = (("generic", "all"), ("cuda", "all"), ("mkldnn", "all"))
_PRODUCTS: tuple[Flag, ...] = (("cuda", "matmul"), ("mkldnn", "matmul"))
_CUDNN: tuple[Flag, ...] = (("cuda", "conv"), ("cuda", "rnn"))
_ON_CPU: tuple[Flag, ...] = (("mkldnn", "matmul"), ("mkldnn", "conv"))
_FULL = ("ieee", "none")
_PRIVATE = (
    "_get_fp32_precision_getter", "_set_fp32_precision_setter",
    "_get_cudnn_allow_tf32", "_set_cudnn_allow_tf32",
)  # fmt: skip

# The steps of a backward pass that multiply matrices or convolve.
_ROUNDING_STEP = re.compile("mm|mv|matmul|linear|conv|linalg|cdist|attention|implicit", re.I)


@contextmanager
def full_precision(device: torch.device) -> Iterator[Callable[..., None]]:
    """Turn autocast and TF32 off for a block.

    Yields:
        A function to call with the block's resulting tensors, so that the block's part of their
        backward pass is at full precision too. The rest of that pass keeps the user's settings.
    """
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.callback(_Hold(device))
        first_step = getattr(torch.autograd, "_get_sequence_nr", None)
        yield (
            _skip_backward if first_step is None else partial(_guard_backward, device, first_step())
        )


class _Flags:
    """Counts the holders, so that calls may overlap in any order."""

    def __init__(self) -> None:
        self.lock, self._holders, self._undo = threading.RLock(), 0, ExitStack()

    @property
    def is_held(self) -> bool:
        return self._holders > 0

    def take(self, device: torch.device) -> bool:
        """False if there is no need: a CPU's precision is full unless the user has lowered it."""
        with self.lock:
            if not self._holders:
                if device.type == "cpu" and _is_full_on_cpu():
                    return False
                (_raise_flags if _has_flags() else _set_switches)(self._undo)
            self._holders += 1
            return True

    def give_back(self) -> None:
        with self.lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


_flags = _Flags()
if hasattr(os, "register_at_fork"):  # a loader's worker must not inherit a lock that is held
    os.register_at_fork(after_in_child=lambda: setattr(_flags, "lock", threading.RLock()))


def _nothing_to_give_back() -> None:
    """Ends a hold that did not need to raise the flags."""


def flags_matter() -> bool:
    """Whether work on the CPU changes the flags, since the user has lowered its precision."""
    with _flags.lock:
        return _flags.is_held or not _is_full_on_cpu()


def _is_full_on_cpu() -> bool:
    return _has_flags() and all(_get(flag) in _FULL for flag in _ON_CPU)


def _has_flags() -> bool:
    return all(hasattr(torch._C, name) for name in _PRIVATE)


class _Hold:
    """Keeps the flags raised until it is called or dropped."""

    def __init__(self, device: torch.device) -> None:
        taken = _flags.take(device)
        self.release = weakref.finalize(self, _flags.give_back if taken else _nothing_to_give_back)

    def __call__(self) -> None:
        self.release()


def _raise_flags(undo: ExitStack) -> None:
    """Write as few flags as possible: cuDNN's start in a state that no write can bring back."""
    products = _older(torch.get_float32_matmul_precision)
    convolutions = _older(torch._C._get_cudnn_allow_tf32)
    for flag in _PARENTS:  # from the root down, so that each shows its own value
        undo.callback(_set, flag, _get(flag))
        _set(flag, "none")
    own = {flag: _get(flag) for flag in (*_PRODUCTS, *_CUDNN, *_ON_CPU)}
    for flag in _PARENTS:
        _set(flag, "ieee")
    lowered = {flag for flag in own if _get(flag) not in _FULL}
    # Torch refuses to read its older switches while they disagree with the flags.
    switches: list[tuple[Callable[..., None], object, object]] = []
    if products not in (None, "highest"):
        switches.append((torch.set_float32_matmul_precision, products, "highest"))
        lowered.update(_PRODUCTS)
    if convolutions and lowered.issuperset(_CUDNN):
        switches.append((torch._C._set_cudnn_allow_tf32, True, False))
    for flag in lowered:
        undo.callback(_set, flag, own[flag])
        _set(flag, "ieee")
    for switch, before, during in switches:
        undo.callback(switch, before)
        switch(during)


def _set_switches(undo: ExitStack) -> None:
    if (products := _older(torch.get_float32_matmul_precision)) not in (None, "highest"):
        undo.callback(torch.set_float32_matmul_precision, str(products))
        torch.set_float32_matmul_precision("highest")
    with suppress(AttributeError, RuntimeError):
        if torch.backends.cudnn.allow_tf32:
            torch.backends.cudnn.allow_tf32 = False
            undo.callback(setattr, torch.backends.cudnn, "allow_tf32", True)


def _get(flag: Flag) -> str:
    return torch._C._get_fp32_precision_getter(*flag)


def _set(flag: Flag, value: str) -> None:
    torch._C._set_fp32_precision_setter(*flag, value)


def _older(read: Callable[[], object]) -> object:
    try:
        return read()
    except RuntimeError:  # the user has moved on to the flags
        return None


def _skip_backward(*_results: Tensor | None) -> None:
    """Leave the backward pass at the user's precision.

    Where torch does not number autograd's steps, ours cannot be told from the user's.
    """


def _guard_backward(device: torch.device, first_step: int, *results: Tensor | None) -> None:
    """Guard each step of the graph under `results` that was recorded from `first_step` on."""
    pending, seen = [each.grad_fn for each in results if each is not None], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen and _step_number(node) >= first_step:
            seen.add(node)
            pending.extend(earlier for earlier, _ in node.next_functions)
            if _ROUNDING_STEP.search(node.name()):
                _guard_step(node, device)


def _step_number(node: Node) -> int:
    return node._sequence_nr() if hasattr(node, "_sequence_nr") else -1


def _guard_step(node: Node, device: torch.device) -> None:
    releases: list[Callable[[], object]] = []

    def before(_outputs: object) -> None:
        hold = _Hold(device)
        releases.append(hold.release)
        # The pass owns the hold, so if this step raises, the hold is dropped with the pass.
        try:
            torch.autograd.Variable._execution_engine.queue_callback(hold)
        except AttributeError:
            hold()

    def after(_inputs: object, _outputs: object) -> None:
        releases.pop()()

    node.register_prehook(before)
    node.register_hook(after)
