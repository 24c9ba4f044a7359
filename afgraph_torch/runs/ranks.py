"""The processes that `torchrun` or `--processes` starts. Otherwise there is a single rank."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import distributed

from ..api.model import AFGraph
from ..engine.devices import CPU, DeviceError, check_device
from .streaming import Runner, report_fallback

Item = TypeVar("Item")

PATIENCE = timedelta(days=7)  # shares end hours apart


@dataclass(frozen=True)
class Ranks:
    """The ranks of one run under torchrun, or a single process."""

    rank: int = 0
    size: int = 1
    group: Any = None

    @classmethod
    @contextmanager
    def join(cls) -> Iterator["Ranks"]:
        """Ranks exchange only small objects, so gloo serves whatever the devices are."""
        if not is_one_of_several():
            yield cls()
            return
        group: Any = None
        if distributed.is_initialized():  # by the user's own program, which keeps it
            group = distributed.new_group(backend="gloo", timeout=PATIENCE)
        else:
            distributed.init_process_group("gloo", timeout=PATIENCE)
        try:
            yield cls(distributed.get_rank(), distributed.get_world_size(), group)
        finally:
            distributed.destroy_process_group(group)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def runner(
        self, preset: str, device: str | None, options: dict[str, Any], cache: Path | None
    ) -> Runner:
        """Build the model on this rank's own GPU, with its share of the machine's cores.

        If no device is named, a GPU is used if it works, and the CPU as soon as it does not.
        """
        options = self.with_workers(None, options)
        chosen = choose_device(device)
        may_fall_back = device is None and chosen.type != "cpu"
        spare = AFGraph(preset, device="cpu", **options) if may_fall_back else None
        return Runner(AFGraph(preset, device=chosen, **options), spare, cache)

    def with_workers(self, workers: int | None, options: dict[str, Any]) -> dict[str, Any]:
        """Add this rank's share of the machine's cores to the options, unless there is a number."""
        share = max(usable_cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1)), 1)
        return {
            "workers": workers or (share if self.size > 1 else torch.get_num_threads()),
            **options,
        }

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.size]

    def gather(self, value: Item) -> list[Item]:
        """Give every rank's value to every rank."""
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value, self.group)
        return values

    def on_first(self, function: Callable[[], Item]) -> Item:
        """Call `function` on the first rank; all get its result, or raise its error."""
        outcome: list[Any] = [None, None]
        if self.leads:
            try:
                outcome[0] = function()
            except (ValueError, OSError) as error:
                outcome[1] = error
        if self.size > 1:
            distributed.broadcast_object_list(outcome, 0, self.group)
        result: Item = outcome[0]
        if outcome[1] is not None:
            raise outcome[1]
        return result


def is_one_of_several() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
