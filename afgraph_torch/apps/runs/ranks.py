"""The processes that `torchrun` starts. Without it, there is a single rank."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import distributed
from tqdm import tqdm

from ...api.model import AFGraph
from ...engine.devices import CPU, DeviceError, check_device
from .streaming import Runner, report_fallback

Item = TypeVar("Item")


@dataclass(frozen=True)
class Ranks:
    """The ranks of one run under torchrun, or a single process."""

    rank: int = 0
    size: int = 1

    @classmethod
    @contextmanager
    def join(cls) -> Iterator["Ranks"]:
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

    def runner(
        self, preset: str, device: str | None, options: dict[str, Any], cache: Path | None
    ) -> Runner:
        """On this rank's own GPU, with its share of the machine's cores.

        If no device is named, a GPU is used if it works, and the CPU as soon as it does not.
        """
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        share = max((cores or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1)
        options = {"workers": share if self.size > 1 else torch.get_num_threads(), **options}
        chosen = choose_device(device)
        may_fall_back = device is None and chosen.type != "cpu"
        spare = AFGraph(preset, device="cpu", **options) if may_fall_back else None
        return Runner(AFGraph(preset, device=chosen, **options), spare, cache)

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
        """A bar on a terminal only. The first rank's progress stands for all."""
        with tqdm(total=total, unit="image", disable=None if self.leads else True) as bar:
            for done, item in enumerate(items):
                bar.update(min(self.size, total - done * self.size))
                yield item


def choose_device(name: str | None) -> torch.device:
    """The named device. With none, this rank's GPU if it works; if not, say why, and the CPU."""
    own = _own_gpu() if name in (None, "cuda") else None
    try:
        device = check_device(own or name or CPU)
    except DeviceError as error:
        if name is not None:
            raise
        report_fallback(error)
        return CPU
    if device.type == "cuda":
        torch.cuda.set_device(device)  # or every rank would also take memory on the first
    return device


def _own_gpu() -> str | None:
    if not torch.cuda.is_available():
        return None
    return f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % max(torch.cuda.device_count(), 1)}"
