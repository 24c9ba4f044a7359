"""Starting a run's ranks on this machine, and choosing how many are worth it."""

import logging
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
from torch import distributed
from torch.multiprocessing.spawn import (
    ProcessContext,
    ProcessExitedException,
    start_processes,
)

from ..engine.devices import CPU
from ..engine.memory import free_bytes
from .ranks import PATIENCE, usable_cores

Result = TypeVar("Result")

# One process keeps about four cores busy beside a GPU, before its interpreter lock is the limit.
# On a CPU nearly all its work is free of that lock.
_CORES_BESIDE_A_GPU, _CORES_ALONE = 4, 16
_HOST_BYTES, _GPU_BYTES = 3e9, 12e9  # for each process; the latter is twice a default batch
_MOST_FOR_A_GPU = 4


def worthwhile_processes(device: str | None) -> int:
    """Count the processes that the GPUs, the cores and the memory can keep busy.

    Args:
        device: as the user named it. None and "cuda" stand for every visible GPU.
    """
    gpus = list(range(torch.cuda.device_count())) if device in (None, "cuda") else []
    if device is not None and device.startswith("cuda:") and torch.cuda.is_available():
        gpus = [torch.device(device).index]
    by_memory = int(free_bytes(CPU) // _HOST_BYTES)
    if not gpus:
        is_cpu = device == "cpu" or device is None
        return max(min(usable_cores() // _CORES_ALONE, by_memory), 1) if is_cpu else 1
    smallest = min(torch.cuda.get_device_properties(each).total_memory for each in gpus)
    by_host = min(usable_cores() // _CORES_BESIDE_A_GPU, by_memory) // len(gpus)
    return len(gpus) * max(min(by_host, int(smallest // _GPU_BYTES), _MOST_FOR_A_GPU), 1)


def run_on_ranks(function: Callable[[], Result], count: int) -> Result:
    """Call `function` in `count` new processes, and return the first one's result.

    Their messages and errors become this process's. However it ends, none of them is left.
    """
    try:
        call = pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"the model or an export cannot be sent to other processes ({error}); "
            "define its functions and classes at the top of a module, or use one process"
        ) from None
    readers, writers = zip(*(multiprocessing.Pipe(duplex=False) for _ in range(count)), strict=True)
    with tempfile.TemporaryDirectory() as folder:
        # Through a file, since a process that dies as it starts would leave a full pipe unread.
        Path(folder, "call").write_bytes(call)
        context = start_processes(_serve, (Path(folder), writers), count, join=False)
        try:
            for writer in writers:
                writer.close()
            return cast(Result, _follow(context, list(readers)))
        except ProcessExitedException as error:
            raise ChildProcessError(
                f"{error}; what was finished is kept. Run again, with fewer processes if memory "
                'ran out. A script must make this call under `if __name__ == "__main__":`'
            ) from None
        finally:
            for process in context.processes:
                process.kill()  # which a run's folder is safe against
                process.join()


def _follow(context: ProcessContext, readers: list[Any]) -> object:
    """Pass on what the ranks send, until all have ended."""
    result = None
    while readers:
        for reader in cast(list[Connection], wait(readers, 0.2)):
            try:
                message = reader.recv()
            except (EOFError, OSError):
                readers.remove(reader)
                continue
            if isinstance(message, logging.LogRecord):
                if (logger := logging.getLogger(message.name)).isEnabledFor(message.levelno):
                    logger.handle(message)
            elif isinstance(message, Warning):
                warnings.warn(message, stacklevel=2)
            elif isinstance(message, Exception):
                raise message
            else:
                result = message
        context.join(0)
    while not context.join():
        pass
    return result


class _Sender(logging.Handler):
    def __init__(self, writer: Connection) -> None:
        super().__init__()
        self._writer, self._sending = writer, threading.Lock()

    def send(self, message: object) -> None:
        with self._sending, suppress(BrokenPipeError):
            self._writer.send(message)

    def emit(self, record: logging.LogRecord) -> None:
        plain = {"msg": record.getMessage(), "args": None, "exc_info": None}
        self.send(logging.makeLogRecord(vars(record) | plain))


def _serve(rank: int, folder: Path, writers: Sequence[Connection]) -> None:
    """Be one rank. The ranks meet through a file, and talk only on the loopback interface."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it, and ends all ranks
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sender, count = _Sender(writers[rank]), len(writers)
    for writer in (*writers[:rank], *writers[rank + 1 :]):
        writer.close()
    logger = logging.getLogger("afgraph_torch")
    logger.handlers, logger.propagate = [sender], False
    logger.setLevel(logging.INFO)
    warnings.showwarning = lambda message, *_, **__: sender.send(UserWarning(str(message)))
    os.environ.update(dict.fromkeys(("RANK", "LOCAL_RANK"), str(rank)))
    os.environ.update(dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(count)))
    if sys.platform != "win32":
        os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(max(usable_cores() // count, 1))
    store = distributed.FileStore(str(folder / "store"), count)
    distributed.init_process_group(
        "gloo", store=store, rank=rank, world_size=count, timeout=PATIENCE
    )
    try:
        result = pickle.loads((folder / "call").read_bytes())()
    except (ValueError, TypeError, OSError) as error:
        sender.send(error)
        return _end_with_parent()  # or the other ranks would report its absence first
    if rank == 0:
        sender.send(result)
    distributed.destroy_process_group()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
