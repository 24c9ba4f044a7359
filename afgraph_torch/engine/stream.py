"""The one stream: prepare on threads, batch, solve on the device, finish on threads."""

import math
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, Generic

import torch

from .devices import (
    CPU,
    DeviceError,
    first_sentence,
    is_fault,
    is_out_of_memory,
    refuse_unreliable,
    release_cached_memory,
)
from .jobs import Job, Plan, Result, Solved, Subjobs, Work
from .memory import free_bytes, with_trimmed_heap
from .precision import flags_matter, full_precision
from .threads import IDLE, Map, in_order, thread_pool

_LARGEST_BATCH = 1024
_LEAST_FILLING = 0.25  # of a batch; a smaller one would spend too much on the calls themselves
_WITH_GRADIENTS = 3  # times the memory, since autograd keeps every step


class Engine:
    """Runs plans on one device.

    The calling thread feeds an accelerator and does nothing else. On a CPU, the workers solve
    batches too, several at once.

    Args:
        workers: how many threads; by default as many as torch has.
        batch_size: the most items in a batch. By default the items' own shares decide.
        spills: whether an item that does not fit on the device alone is solved on the CPU.
    """

    def __init__(
        self,
        device: torch.device,
        workers: int | None = None,
        batch_size: int | None = None,
        spills: bool = False,
    ) -> None:
        refuse_unreliable(device)
        self.device, self.batch_size, self.spills = device, batch_size, spills
        self.workers = workers or torch.get_num_threads()

    def run(
        self,
        items: Iterable[Any],
        plan: Plan[Work, Solved, Result],
        finish: Callable[[Job[Work, Result]], Any] | None = None,
    ) -> Generator[Any, None, None]:
        """A job for each item, in order; or what `finish` makes of it on a worker thread.

        `items` is iterated on the calling thread, only a little ahead of the results.

        Raises:
            DeviceError: if the device fails in a plan that would keep going.
        """
        with thread_pool(self.workers) as pool:
            stream = _Stream(self, plan, pool)
            jobs = with_trimmed_heap(stream.jobs(items))
            done = jobs if finish is None else in_order(finish, jobs, pool, stream.finishing_ahead)
            yield from (each for each in done if each is not IDLE)

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        """Host work alone: on the threads, in order, and a little ahead of its reader."""
        with thread_pool(self.workers) as pool:
            yield from in_order(function, items, pool, lambda: self.workers)

    def results(self, items: Iterable[Any], plan: Plan[Work, Solved, Result]) -> Iterator[Result]:
        """The results alone, of a plan that raises its errors."""
        return (job.result for job in self.run(items, plan))


@dataclass
class _Batch(Generic[Work, Solved, Result]):
    """Jobs that are solved together. Those that have failed only keep their place in line."""

    jobs: list[Job[Work, Result]]
    device: torch.device
    solved: Solved | None = None
    host_tasks: list[Future[object]] = field(default_factory=list)

    @property
    def ready(self) -> list[Job[Work, Result]]:
        return [job for job in self.jobs if job.error is None]


class _Stream(Generic[Work, Solved, Result]):
    """One run of a plan. Among its jobs, `IDLE` may stand; among its batches, an empty one."""

    def __init__(self, engine: Engine, plan: Plan[Work, Solved, Result], pool: Executor) -> None:
        self.engine, self.device, self.workers = engine, engine.device, engine.workers
        self.limit, self.size_chosen = engine.batch_size or _LARGEST_BATCH, bool(engine.batch_size)
        self.plan, self.pool, self.spills = plan, pool, engine.spills
        self.last_size = 1  # as many items again are prepared while a batch is solved

    def finishing_ahead(self) -> int:
        """Count the jobs that may be finishing. An accelerator does not wait for its last batch."""
        return self.workers + (0 if self.device.type == "cpu" else self.last_size)

    def jobs(self, items: Iterable[Any]) -> Iterator[Job[Work, Result]]:
        count = len(items) if isinstance(items, Sized) else None
        tapers = self.device.type == "cpu" and not (self.size_chosen or self.plan.gradients)
        if count == 1:
            prepared: Iterable[Job[Work, Result]] = [self._prepare(self.pool.map, x) for x in items]
        else:
            prepare = partial(self._prepare, map)
            prepared = in_order(prepare, items, self.pool, lambda: self.workers + self.last_size)
        batches = self._batches(self._after_subjobs(prepared), count if tapers else None)
        if self.device.type != "cpu":
            done = self._overlapped(batches)
        elif count == 1 or self.plan.gradients:  # autograd's modes belong to this thread
            done = map(self._complete, batches)
        else:
            # A solving thread may raise torch's precision flags, which a user's loop must not see.
            settle = flags_matter if self.plan.yields_to_user else None
            marked = (batch or IDLE for batch in batches)
            results = in_order(self._complete, marked, self.pool, lambda: self.workers, settle)
            done = ([] if batch is IDLE else batch for batch in results)
        return _flattened(done)

    def _after_subjobs(self, jobs: Iterable[Job[Work, Result]]) -> Iterator[Job[Work, Result]]:
        """Each job, once its subjobs are done. Earlier jobs can end meanwhile."""
        for job in jobs:
            subjobs: Subjobs | None = getattr(job.work, "subjobs", None)
            if subjobs is not None:
                started = time.perf_counter()
                try:
                    for each in _Stream(self.engine, subjobs.plan, self.pool).jobs(subjobs.items()):
                        subjobs.add(each.result)
                        if not self.plan.yields_to_user:
                            yield IDLE
                except Exception as error:
                    self._raise_unless_its_own(error, self.device)
                    job.work, job.error = None, error.with_traceback(None)
                job.seconds += time.perf_counter() - started
            yield job

    def _raise_unless_its_own(self, error: Exception, device: torch.device) -> None:
        """An error stays in its job only if the plan keeps going, and the device is sound."""
        if not self.plan.keep_going:
            raise error
        if is_fault(error, device):
            raise DeviceError(f"device '{self.device}' failed ({first_sentence(error)})") from error

    def _prepare(self, each: Map, item: Any) -> Job[Work, Result]:
        job: Job[Work, Result] = Job(item)
        with _timed([job]):
            try:
                job.work = self.plan.prepare(item, each)
            except Exception as error:
                if not self.plan.keep_going:
                    raise
                job.error = error.with_traceback(None)
        return job

    def _batches(
        self, jobs: Iterable[Job[Work, Result]], count: int | None
    ) -> Iterator[list[Job[Work, Result]]]:
        """Group the jobs: as many at a time as are allowed, and as fit in half the free memory.

        Given the `count` of jobs, the last batches shrink, so that the workers end together.
        That is guided self-scheduling (Polychronopoulos and Kuck 1987).
        """
        at_once = self.workers if self.device.type == "cpu" and not self.plan.gradients else 1
        memory, used, filled = free_bytes(self.device) / 2 / at_once, 0.0, 0.0
        memory /= _WITH_GRADIENTS if self.plan.gradients else 1
        batch: list[Job[Work, Result]] = []
        left, share = count or 0, (count or math.inf) / self.workers
        for job in jobs:
            if job is IDLE:
                yield from [batch, []] if batch else [[]]
                batch, used, filled = [], 0, 0
                continue
            needed = 0 if job.work is None else job.work.working_bytes
            if batch and used + needed > memory:
                yield batch
                batch, used, filled = [], 0, 0
            batch.append(job)
            used += needed
            filled += 0 if job.work is None or self.size_chosen else job.work.batch_share
            left -= 1
            is_enough = len(batch) * self.workers >= left + len(batch) and filled >= _LEAST_FILLING
            if len(batch) >= min(self.limit, share) or filled >= 1 or (count and is_enough):
                yield batch
                batch, used, filled = [], 0, 0
        if batch:
            yield batch

    def _overlapped(
        self, batches: Iterable[list[Job[Work, Result]]]
    ) -> Iterator[list[Job[Work, Result]]]:
        """A batch with host tasks is collected only once the next one is solved."""
        waiting: deque[_Batch[Work, Solved, Result]] = deque()
        for jobs in batches:
            if not jobs:
                while waiting and all(task.done() for task in waiting[0].host_tasks):
                    yield self._collect(waiting.popleft())
                yield jobs
                continue
            waiting.append(self._solve(jobs))
            while waiting and (len(waiting) > 1 or not waiting[0].host_tasks):
                yield self._collect(waiting.popleft())
        yield from map(self._collect, waiting)

    def _complete(
        self, jobs: list[Job[Work, Result]], device: torch.device | None = None
    ) -> list[Job[Work, Result]]:
        return self._collect(self._solve(jobs, device))

    def _solve(
        self, jobs: list[Job[Work, Result]], device: torch.device | None = None
    ) -> _Batch[Work, Solved, Result]:
        batch: _Batch[Work, Solved, Result] = _Batch(jobs, device or self.device)
        self.last_size = len(jobs) or self.last_size

        def step() -> None:
            work = [job.work for job in batch.ready if job.work is not None]
            batch.solved = self.plan.solve(work, batch.device)
            if batch.device.type != "cpu":
                batch.host_tasks = [
                    self.pool.submit(each) for each in self.plan.host_tasks(batch.solved)
                ]

        if batch.ready:
            self._attempt(step, batch)
        return batch

    def _collect(self, batch: _Batch[Work, Solved, Result]) -> list[Job[Work, Result]]:
        def step() -> None:
            assert batch.solved is not None
            for task in batch.host_tasks:
                task.result()
            for job, result in zip(batch.ready, self.plan.collect(batch.solved), strict=True):
                job.result = result

        if batch.solved is not None:
            self._attempt(step, batch)
        return batch.jobs

    @staticmethod
    def _with_room(step: Callable[[], None], device: torch.device) -> None:
        """Run a step; and once more if a library lacked memory that torch only held in reserve."""
        try:
            return step()
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError) or not is_out_of_memory(error):
                raise  # torch has emptied its cache already, before it gave up
            failure = error.with_traceback(None)
        if not release_cached_memory(device):
            raise failure
        step()

    def _attempt(self, step: Callable[[], None], batch: _Batch[Work, Solved, Result]) -> None:
        """Run a step. If it fails, complete the batch in halves.

        Those may fit in memory where the whole did not, and they find the item that is at fault.
        One that does not fit alone may go to the CPU.
        """
        plan, jobs = self.plan, batch.ready
        half, spilled = (len(jobs) + 1) // 2, False
        try:
            with _timed(jobs), plan.autograd_mode(), full_precision(self.device):
                return self._with_room(step, batch.device)
        except Exception as error:
            if is_out_of_memory(error) and len(jobs) > 1:
                self.limit = min(self.limit, half)
            elif is_out_of_memory(error) and self.spills and batch.device.type != "cpu":
                spilled = True
            else:
                self._raise_unless_its_own(error, batch.device)
                if len(jobs) == 1:
                    jobs[0].error = error.with_traceback(None)
        # Outside the handler, so that its traceback no longer holds the failed tensors.
        batch.solved, batch.host_tasks = None, []
        release_cached_memory(batch.device)
        if len(jobs) > 1:
            self._complete(jobs[:half])
            self._complete(jobs[half:])
        elif spilled:
            message = f"an image does not fit in the memory of '{self.device}'; it goes to the CPU"
            warnings.warn(message, stacklevel=2)
            self._complete(jobs, CPU)


def _flattened(batches: Iterable[list[Job[Work, Result]]]) -> Iterator[Job[Work, Result]]:
    return chain.from_iterable(batch or [IDLE] for batch in batches)


@contextmanager
def _timed(jobs: Sequence[Job[Any, Any]]) -> Iterator[None]:
    """Share a block's time among the jobs that it serves."""
    started = time.perf_counter()
    yield
    share = (time.perf_counter() - started) / len(jobs)
    for job in jobs:
        job.seconds += share
