"""Worker threads, and a `map` over them that keeps order and reads only a little ahead."""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""The built-in `map`, or a pool's."""

_NAME = "afgraph"


@functools.cache
def _openmp() -> Any:
    return ThreadpoolController().select(prefix=["libgomp", "libomp", "libiomp"])


def _work_alone(openmp: Any) -> None:
    """Keep a worker's torch calls on its own thread. OpenMP holds this setting per thread."""
    torch.get_num_threads()  # torch sets the thread up at its first call
    openmp.limit(limits=1)
    torch.set_grad_enabled(False)


@contextmanager
def thread_pool(workers: int | None) -> Iterator[ThreadPoolExecutor]:
    """Made anew for each call, so that a forked process inherits no threads."""
    pool = ThreadPoolExecutor(workers or torch.get_num_threads(), _NAME, _work_alone, (_openmp(),))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def is_worker() -> bool:
    """Whether this is a thread of such a pool, whose fellows keep the other cores busy."""
    return threading.current_thread().name.startswith(_NAME)


def in_order(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    pool: Executor,
    ahead: Callable[[], int],
    must_rest: Callable[[], bool] | None = None,
) -> Iterator[Result]:
    """`map` on a pool, never more than `ahead()` items ahead of its reader.

    If `items` itself fails, the results that are under way are handed over first.

    Args:
        must_rest: whether no call may be under way while the reader has its turn.
    """

    def first() -> Result:
        if must_rest is not None and must_rest():
            wait(pending)
        return pending.popleft().result()

    pending: deque[Future[Result]] = deque()
    source, failure = iter(items), None
    while True:
        try:
            pending.append(pool.submit(function, next(source)))
        except StopIteration:
            break
        except Exception as error:
            failure = error
            break
        while pending and (len(pending) > ahead() or pending[0].done()):
            yield first()
    while pending:
        yield first()
    if failure is not None:
        raise failure


class lazy(Generic[Result]):
    """As `functools.cached_property`, which in Python 3.11 makes all threads share one lock."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, _owner: type) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
