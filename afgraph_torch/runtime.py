"""Devices, threads and batches: how the work is run, as opposed to what it computes."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, TypeVar, cast

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_ACCELERATOR_BATCH = 16


class Sized(Protocol):
    @property
    def working_bytes(self) -> int: ...


Work = TypeVar("Work", bound=Sized)


def check_device(device: torch.device | str | int) -> torch.device:
    """The device, with its index, if this machine has it."""
    try:
        found = torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).strip().splitlines()[0].split(". ")[0]
        raise ValueError(
            f"device {str(device)!r} is not available ({reason}); "
            "use 'cpu', or a GPU that this build of torch can see"
        ) from None
    if found.type == "meta":
        raise ValueError("device 'meta' holds no values; use 'cpu' or 'cuda'")
    return found


def eager(function: Function) -> Function:
    """Keep `torch.compile` out of a function whose shapes and loops depend on the data."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():  # only then, since `disable` takes seconds to import
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return cast(Function, wrapper)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Without autocast or TF32, in which the solvers could not reach their tolerances."""
    with ExitStack() as stack:
        for kind in {"cpu", device.type}:
            stack.enter_context(torch.autocast(kind, enabled=False))
        products = torch.backends.cuda.matmul
        if device.type == "cuda" and products.fp32_precision == "tf32":
            stack.callback(setattr, products, "fp32_precision", "tf32")
            products.fp32_precision = "ieee"
        yield


@functools.cache
def _openmp() -> Any:
    return ThreadpoolController().select(prefix=["libgomp", "libomp", "libiomp"])


def _work_alone(openmp: Any) -> None:
    """Keep a worker's torch calls on its own thread. OpenMP holds this setting per thread."""
    torch.get_num_threads()  # torch sets the thread up at its first call
    openmp.limit(limits=1)


@contextmanager
def thread_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Made anew for each call, so that a forked process inherits no threads."""
    pool = ThreadPoolExecutor(workers, "afgraph", _work_alone, (_openmp(),))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int, ahead: int = 1
) -> Iterator[Result]:
    """`map` on threads, never more than `workers + ahead` items ahead of its reader."""
    pending: deque[Future[Result]] = deque()
    with thread_pool(workers) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= workers + ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class Batcher:
    """Groups work into batches that fit the device, and halves a batch that does not.

    Args:
        size: the most items in a batch. The default is 16, but 1 on a CPU, where padding costs
            more than calls do.
    """

    def __init__(self, device: torch.device, size: int | None) -> None:
        self.device = device
        self.size = size or (1 if device.type == "cpu" else _ACCELERATOR_BATCH)

    def run(
        self, solve: Callable[[Sequence[Work]], Result], work: Iterable[Work], workers: int
    ) -> Iterator[Result]:
        """`solve` of each batch, in order. On a CPU, `workers` batches are solved at once."""
        fitted = functools.partial(self._fitted, solve)
        threaded = workers and self.device.type == "cpu"
        batches = self._batches(work)
        for results in in_order(fitted, batches, workers) if threaded else map(fitted, batches):
            yield from results

    def _batches(self, work: Iterable[Work]) -> Iterator[list[Work]]:
        budget = _free_bytes(self.device) / 2
        batch: list[Work] = []
        for item in work:
            if batch and sum(each.working_bytes for each in (*batch, item)) > budget:
                yield batch
                batch = []
            batch.append(item)
            if len(batch) >= self.size:
                yield batch
                batch = []
        if batch:
            yield batch

    def _fitted(
        self, solve: Callable[[Sequence[Work]], Result], batch: Sequence[Work]
    ) -> list[Result]:
        try:
            return [solve(batch)]
        except torch.OutOfMemoryError:
            if len(batch) == 1:
                raise
        # Outside the handler, so that its traceback no longer holds the failed tensors.
        half = (len(batch) + 1) // 2
        self.size = min(self.size, half)
        return self._fitted(solve, batch[:half]) + self._fitted(solve, batch[half:])


def _free_bytes(device: torch.device) -> float:
    if device.type != "cuda":
        return 8e9
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
