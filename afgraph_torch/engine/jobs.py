"""What the engine is asked to do, and what it hands back."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import torch

from .threads import Map


class Sized(Protocol):
    """An item's prepared work, which knows how much room it takes in a batch."""

    @property
    def working_bytes(self) -> int:
        """Roughly the device memory that solving it takes."""

    @property
    def batch_share(self) -> float:
        """How much of a batch it takes up, unless the user has chosen a size."""


class Subjobs(Protocol):
    """Smaller jobs that must be done before an item is solved, such as a large image's tiles.

    An item's work has them if its attribute `subjobs` is not None. They share the engine's
    threads and batches. Both methods are called on the engine's calling thread.
    """

    @property
    def plan(self) -> "Plan[Any, Any, Any]": ...

    def items(self) -> Iterable[Any]: ...

    def add(self, result: Any) -> None:
        """Take the next item's result."""


Work = TypeVar("Work", bound=Sized)
Solved = TypeVar("Solved")
Result = TypeVar("Result")

HostTask = Callable[[], object]


@dataclass
class Job(Generic[Work, Result]):
    """One item on its way. It ends with its prepared work and a result, or with an error."""

    item: Any
    work: Work | None = None
    result: Result | None = None
    error: Exception | None = None
    seconds: float = 0.0


def no_host_tasks(_solved: object) -> Iterable[HostTask]:
    return ()


@dataclass(frozen=True)
class Plan(Generic[Work, Solved, Result]):
    """The steps of a stream, in their order.

    Attributes:
        prepare: an item to its work, on a worker thread. It is given a `map` for its own parts,
            which uses the other threads if they have nothing to do.
        solve: a batch of work, on the device.
        host_tasks: host work that `collect` will need. Worker threads do it while an accelerator
            solves the next batch. On a CPU it is left to `collect`.
        collect: a solved batch to a result an item, on the device.
        gradients: whether `solve` and `collect` are recorded for autograd.
        transient: whether the results may be tensors of inference mode, which is quicker.
        keep_going: whether an item's error is left in its job, and not raised.
        yields_to_user: whether a user's own code runs between two results.
    """

    prepare: Callable[[Any, Map], Work]
    solve: Callable[[Sequence[Work], torch.device], Solved]
    collect: Callable[[Solved], Sequence[Result]]
    host_tasks: Callable[[Solved], Iterable[HostTask]] = no_host_tasks
    gradients: bool = False
    transient: bool = True
    keep_going: bool = False
    yields_to_user: bool = False

    def autograd_mode(self) -> AbstractContextManager[object]:
        if self.transient and not self.gradients:
            return torch.inference_mode()
        return torch.set_grad_enabled(self.gradients)
