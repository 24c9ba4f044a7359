"""The command on two ranks, as torchrun starts it, without importing torch three times."""

import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import torch

from afgraph_torch.apps.cli import main


def _rendezvous():
    """The variables by which two ranks find each other, on the loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        settings = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    return settings | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})


def on_two_ranks(*arguments):
    """Its `stdout` and `stderr` hold what both ranks printed."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["afgraph_torch.runs.ranks", "pytest"])
    settings = _rendezvous() | {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    with tempfile.TemporaryDirectory() as folder:
        logs = Path(folder, "stdout"), Path(folder, "stderr")
        ranks = [context.Process(target=_run, args=(arguments, settings, x, logs)) for x in "01"]
        for rank in ranks:
            rank.start()
        for rank in ranks:
            rank.join(120)
            rank.kill()
            rank.join()
        code = ranks[0].exitcode or ranks[1].exitcode
        return subprocess.CompletedProcess(arguments, code, *(x.read_text() for x in logs))


def _run(arguments, settings, rank, logs):
    os.environ.update(settings, RANK=rank, LOCAL_RANK=rank)
    torch.set_num_threads(1)
    with (
        open(logs[0], "a") as out,
        open(logs[1], "a") as err,
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        sys.exit(main(list(arguments)))
