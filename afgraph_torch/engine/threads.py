"""Worker threads, and a `map` over them that keeps order and reads only a little ahead."""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, Generic, TypeVar, cast

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""The built-in `map`, or a pool's."""

IDLE: Any = object()
"""A source yields it while it is busy, so that finished results need not wait for its next item."""

_NAME = "afgraph"
_thread = threading.local()


class _Cancelled(BaseException):
    """No handler of an item's own errors is to catch it."""


@functools.cache
def _openmp() -> Any:
    return ThreadpoolController().select(prefix=["libgomp", "libomp", "libiomp"])


def _start_worker(openmp: Any, cancelled: threading.Event) -> None:
    """Keep a worker's torch calls on its own thread. OpenMP holds this setting per thread."""
    torch.get_num_threads()  # torch sets the thread up at its first call
    openmp.limit(limits=1)
    torch.set_grad_enabled(False)
    _thread.cancelled = cancelled


@contextmanager
def thread_pool(workers: int | None) -> Iterator[ThreadPoolExecutor]:
    """Made anew for each call, so that a forked process inherits no threads."""
    cancelled = threading.Event()
    count = workers or torch.get_num_threads()
    pool = ThreadPoolExecutor(count, _NAME, _start_worker, (_openmp(), cancelled))
    try:
        yield pool
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def map_on_torch_threads() -> Iterator[Map]:
    """A `map` on as many threads as torch would use here. On a worker that is just one."""
    if torch.get_num_threads() == 1:
        yield map
        return
    with thread_pool(None) as pool:
        yield pool.map


def stop_if_cancelled() -> None:
    """End a long loop on a worker if the pool's owner has left, as after Ctrl-C."""
    if hasattr(_thread, "cancelled") and _thread.cancelled.is_set():
        raise _Cancelled


def is_worker() -> bool:
    """Whether this is a thread of such a pool, whose other threads keep the other cores busy."""
    return threading.current_thread().name.startswith(_NAME)


def in_order(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    pool: Executor,
    ahead: Callable[[], int],
    must_be_idle: Callable[[], bool] | None = None,
) -> Iterator[Result]:
    """`map` on a pool, never more than `ahead()` items ahead of its reader.

    If `items` itself fails, the results that are under way are handed over first.
    `IDLE` is passed on at once, after the results that are ready.

    Args:
        must_be_idle: whether all calls must have ended before a result is yielded.
    """

    def first() -> Result:
        if must_be_idle is not None and must_be_idle():
            wait(pending)
        return pending.popleft().result()

    pending: deque[Future[Result]] = deque()
    source, failure = iter(items), None
    while True:
        try:
            if (item := next(source)) is not IDLE:
                pending.append(pool.submit(function, item))
        except StopIteration:
            break
        except Exception as error:
            failure = error
            break
        while pending and (len(pending) > ahead() or pending[0].done()):
            yield first()
        if item is IDLE:
            yield cast(Result, IDLE)
    while pending:
        yield first()
    if failure is not None:
        raise failure


class lazy(Generic[Result]):
    """A property that is computed once.

    In Python 3.11, `functools.cached_property` makes all threads share one lock.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _owner: type) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
