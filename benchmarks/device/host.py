"""What an image costs the host beside a GPU that takes no time, against another checkout.

    OMP_NUM_THREADS=1 python -m benchmarks.device.host JPEGS [--against CHECKOUT]

A case runs once on the stand-in device, which keeps the result of every operation. Later runs get
those results back at once, so only the host's code is timed. The two checkouts take turns.

Worker threads are replaced by plain calls, so nothing contends, and a timer signal samples where
the time goes. The serial part is the larger of the calling thread's time and the time under
Python's global interpreter lock (GIL). Each launch on the device is assumed to take 5 microseconds
more than a call on a tiny CPU tensor, and each wait 10. These are estimates of the host alone, and
no GPU's speed. It needs Linux, and some 6 GB for each checkout.
"""

import argparse
import contextlib
import ctypes
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch.utils._pytree import tree_map

import afgraph_torch as af
from afgraph_torch.apps.benchmark.images import load_images, stacked
from afgraph_torch.apps.cli import main as afgraph
from afgraph_torch.engine import memory, stream
from benchmarks.common.study import markdown
from tests.device import simulated

CASES = (
    *(f"{x}:{y}" for x in ("parallel", "deep", "objects") for y in ("command", "library")),
    "finder:command",
)
CALLER, WORKER, ELSEWHERE = range(3)
LAUNCH_SECONDS, WAIT_SECONDS = 5e-6, 1e-5
FINDER = Path(__file__).parents[2] / "tests/compat/1.3.0/finder.npz"


class Sampler:
    """Counts a timer's ticks by where the thread is, and by whether it holds the GIL."""

    def __init__(self) -> None:
        self.place, self.ticks = np.zeros(1, np.int64), np.zeros((3, 2), np.int64)
        pointer, size = ctypes.POINTER(ctypes.c_int64), ctypes.c_size_t
        as_pointer = ctypes.CFUNCTYPE(pointer, size, ctypes.c_int, size)
        address_of = as_pointer(("memset", ctypes.CDLL(None)))  # which returns its first argument
        holds_gil = ctypes.CFUNCTYPE(ctypes.c_int)(("PyGILState_Check", ctypes.pythonapi))
        place, ticks = self.place.ctypes.data, self.ticks.ctypes.data

        @numba.cfunc("void(intc)")
        def tick(_signal: int) -> None:  # Python's own handlers would wait for the GIL
            row = numba.carray(address_of(place, 0, 0), 1, np.int64)[0]
            numba.carray(address_of(ticks, 0, 0), (3, 2), np.int64)[row, holds_gil()] += 1

        self._tick = tick
        ctypes.CDLL(None).signal(signal.SIGALRM, ctypes.c_void_p(tick.address))

    def at(self, place: int, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        before, self.place[0] = self.place[0], place
        try:
            return function(*args, **kwargs)
        finally:
            self.place[0] = before

    def seconds(self, run: Callable[[], object]) -> np.ndarray:
        """Return `(3, 2)` CPU seconds, by place and by the GIL."""
        self.ticks[:], started = 0, time.thread_time()
        signal.setitimer(signal.ITIMER_REAL, 5e-4, 5e-4)
        run()
        signal.setitimer(signal.ITIMER_REAL, 0)
        return (time.thread_time() - started) * self.ticks / self.ticks.sum()


class Recording:
    """One run's operations on the stand-in device, which can be played back."""

    def __init__(self, run: Callable[[], object], sampler: Sampler) -> None:
        self._run, self._sampler, self._results, compute = run, sampler, [], simulated._run

        def record(op: Any, args: Any, kwargs: Any) -> Any:
            with _answered_by(compute):
                result = compute(op, args, kwargs)
            self._results.append(tree_map(_kept, result))
            return result

        simulated.reset()
        with _answered_by(record):
            run()
        blocking = simulated.uploads.total() - simulated.uploads["non_blocking"]
        self.calls, self.launches = len(self._results), simulated.ops.total()
        self.waits = simulated.syncs.total() + blocking

    def play(self) -> None:
        results, sampler = iter(self._results), self._sampler

        def restored(value: Any) -> Any:
            if not torch.is_tensor(value):
                return value
            return sampler.at(CALLER, value.clone) if value.is_cpu else simulated.SimTensor(value)

        def answer(op: Any, args: Any, _kwargs: Any) -> Any:
            result = next(results)
            if op is torch.ops.aten.copy_.default and args[0].is_cpu:
                return args[0].copy_(result)
            is_plain_view = op.is_view and not args[0].is_inference()
            with torch.inference_mode(torch.is_inference_mode_enabled() and not is_plain_view):
                is_many = isinstance(result, list | tuple)
                return type(result)(map(restored, result)) if is_many else restored(result)

        with _answered_by(partial(sampler.at, ELSEWHERE, answer)):
            self._run()


def _kept(value: Any) -> Any:
    """Keep a download's values, and only the layout of what stays on the device."""
    if isinstance(value, simulated.SimTensor):
        return torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device="meta")
    return value.clone() if torch.is_tensor(value) else value


@contextlib.contextmanager
def _answered_by(function: Callable[..., Any]) -> Iterator[None]:
    before, simulated._run = simulated._run, function
    try:
        yield
    finally:
        simulated._run = before


def route(case: str, folder: Path, count: int, scratch: Path) -> Callable[[], object]:
    preset, kind = case.split(":")
    if kind == "library":
        stack = stacked(load_images(folder, count))
        return partial(af.segment, stack, preset=preset, device="sim")
    (files := scratch / "in").mkdir()
    for path in sorted(folder.glob("*.jpg"))[:count]:
        shutil.copy(path, files)
    method = ["--examples", str(FINDER)] if preset == "finder" else ["--preset", preset]

    def command() -> None:
        out = tempfile.mkdtemp(dir=scratch)
        with contextlib.redirect_stdout(io.StringIO()):
            assert afgraph(["segment", str(files), "-o", out, "--device", "sim", *method]) == 0

    return command


def serve(case: str, folder: Path, count: int, scratch: Path) -> None:
    """Record a case; then, for each line of input, print an image's cost in ms."""
    sampler = Sampler()

    class PlainCalls(Executor):
        def submit(self, function: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
            (future := Future[Any]()).set_result(sampler.at(WORKER, function, *args, **kwargs))
            return future

    stream.thread_pool, memory._SPARE_BYTES = lambda _workers: PlainCalls(), 80e9
    af.AFGraph.__init__ = _as_method(partial(sampler.at, ELSEWHERE, af.AFGraph.__init__), case)
    route(case, folder, 1, Path(tempfile.mkdtemp(dir=scratch)))()  # the backbone goes up once
    recording = Recording(route(case, folder, count, scratch), sampler)

    def additions(device: str) -> Callable[[], object]:
        tiny = torch.ones(2).to(device)
        return torch.inference_mode()(lambda: [tiny + tiny for _ in range(4000)])

    probe, plain = Recording(additions("sim"), sampler), additions("cpu")
    assumed = LAUNCH_SECONDS * recording.launches + WAIT_SECONDS * recording.waits
    print("ready", flush=True)
    for _ in sys.stdin:
        seconds = sampler.seconds(recording.play)[:ELSEWHERE]
        # A call reaches the stand-in through Python, which a call on a GPU does not.
        detour = sampler.seconds(probe.play)[CALLER].sum() - sampler.seconds(plain).sum()
        seconds[CALLER] += assumed, -detour * recording.calls / probe.calls
        costs = seconds.sum(), seconds[CALLER].sum(), seconds[:, 1].sum()
        print(json.dumps([1e3 * each / count for each in costs]), flush=True)


def _as_method(untimed: Callable[..., None], case: str) -> Callable[..., None]:
    """A command builds its model once, however many images follow, so that is left out."""
    if case.endswith("library"):
        return af.AFGraph.__init__
    return lambda *args, **kwargs: untimed(*args, **kwargs)


def _environment(checkout: Path) -> dict[str, str]:
    """Two checkouts of one version would keep replacing each other's compiled kernels."""
    is_other = checkout != Path(__file__).parents[2]
    kernels = {"NUMBA_CACHE_DIR": str(checkout / ".kernels")} if is_other else {}
    return os.environ | {"PYTHONPATH": str(checkout)} | kernels


def measure(case: str, checkouts: list[Path], given: argparse.Namespace) -> np.ndarray:
    """Return each checkout's median ms: in all, on the calling thread, and under the GIL."""
    command = [sys.executable, __file__, str(given.folder.resolve()), "--serve", case]
    command += ["--count", str(given.count)]
    with contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        servers: list[Any] = [
            stack.enter_context(subprocess.Popen(command, env=_environment(path), **pipes))
            for path in checkouts
        ]
        assert all(server.stdout.readline() == "ready\n" for server in servers)

        def turn(server: Any) -> list[float]:
            server.stdin.write("\n")
            return json.loads(server.stdout.readline())

        return np.median([list(map(turn, servers)) for _ in range(given.repeats)], 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--against", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--count", type=int, default=64, help="64 is one default batch on a GPU")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        with tempfile.TemporaryDirectory() as scratch:
            return serve(given.serve, given.folder, given.count, Path(scratch))
    checkouts = [Path(__file__).parents[2], *([given.against.resolve()] if given.against else [])]
    header = ["ms an image", "all", "calling thread", "under the GIL"]
    header += ["all, times less", "serial, times less"] if given.against else []
    print(markdown(header, []), flush=True)
    for case in given.cases:
        costs = measure(case, checkouts, given)
        cells = [" / ".join(f"{value:.2f}" for value in column) for column in costs.T]
        for both in (costs[:, 0], costs[:, 1:].max(1)) if given.against else ():
            cells.append(f"{both[1] / both[0]:.2f}")
        print(f"| {' | '.join([case, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
