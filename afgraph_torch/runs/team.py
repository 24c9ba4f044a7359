"""The processes that `torchrun` starts. Without it, a team of one."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed
from tqdm import tqdm

from ..model import AFGraph

Item = TypeVar("Item")


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    @classmethod
    @contextmanager
    def join(cls) -> Iterator["Team"]:
        """Ranks exchange only small objects, so gloo serves whatever the devices are."""
        if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
            yield cls()
            return
        distributed.init_process_group("gloo", timeout=timedelta(days=7))  # shares end hours apart
        try:
            yield cls(distributed.get_rank(), distributed.get_world_size())
        finally:
            distributed.destroy_process_group()

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def model(self, preset: str, device: str | None, options: dict[str, Any]) -> AFGraph:
        """On this rank's own GPU, with its share of the machine's cores."""
        if device in (None, "cuda") and torch.cuda.is_available():
            device = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
            torch.cuda.set_device(device)  # or every rank would also take memory on the first
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        share = max((cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1)
        workers = share if self.size > 1 else torch.get_num_threads()
        return AFGraph(preset, device=device or "cpu", **{"workers": workers, **options})

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.size]

    def gather(self, value: Item) -> list[Item]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return values

    def decide(self, function: Callable[[], Item]) -> Item:
        """Call `function` on the first rank; all get its result, or raise its error."""
        outcome: list[Any] = [None, None]
        if self.leads:
            try:
                outcome[0] = function()
            except (ValueError, OSError) as error:
                outcome[1] = error
        if self.size > 1:
            distributed.broadcast_object_list(outcome)
        result: Item = outcome[0]
        if outcome[1] is not None:
            raise outcome[1]
        return result

    def progress(self, items: Iterable[Item], total: int) -> Iterator[Item]:
        """A bar on a terminal only. The first rank's pace stands for all."""
        with tqdm(total=total, unit="image", disable=None if self.leads else True) as bar:
            for done, item in enumerate(items):
                bar.update(min(self.size, total - done * self.size))
                yield item
