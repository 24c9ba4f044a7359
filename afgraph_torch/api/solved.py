"""What `Embedding` and `Hierarchy` share: the solved batches of one call."""

from collections.abc import Callable, Iterable
from typing import Generic, cast

import torch
from torch import Tensor

from ..compat.hook import Restorable
from ..engine.compiling import eager
from ..engine.devices import CPU
from ..engine.func_transforms import Lazy
from ..engine.precision import full_precision
from ..engine.threads import thread_pool
from ..images.layout import Layout
from ..partition.solution import Solution
from .hints import Result


class _Solved(Restorable, Lazy, Generic[Result]):
    """The solved batches of one call. Results go to `device`, though a batch may be elsewhere."""

    def __init__(self, parts: Iterable[Solution], layout: Layout, device: torch.device) -> None:
        self._parts, self._layout, self._device = tuple(parts), layout, device

    @eager
    def _each(self, function: Callable[[Solution], Iterable[Tensor]], cuts: bool = True) -> Result:
        """`function`'s result for every image, in the form that the images came in.

        Args:
            cuts: whether it needs the fused graph.
        """
        if cuts:
            self._solve_eigenvectors()
        results: list[Tensor] = []
        for part in self._parts:
            with full_precision(part.cells.device) as guard_backward:
                found = list(function(part))
                guard_backward(*found)
            results += (each.to(self._device) for each in found)
        return cast(Result, self._layout.arrange(results))

    def _solve_eigenvectors(self, for_trees_only: bool = False) -> None:
        """A CPU solves its batches side by side, as a call of the model does."""
        waiting = [
            part for part in self._parts if not part.has_eigenvectors and _fits_a_worker(part)
        ]
        if for_trees_only:
            waiting = [part for part in waiting if part.graph.adjacency.criterion is not None]
        if len(waiting) > 1:
            with thread_pool(waiting[0].graph.workers) as pool, full_precision(CPU):
                list(pool.map(Solution.solve_eigenvectors, waiting))


def _fits_a_worker(part: Solution) -> bool:
    """A device's streams and autograd's modes belong to the calling thread."""
    probability = part.graph.adjacency.boundary_probability
    return probability.is_cpu and not probability.requires_grad
