"""Runs that start their own ranks."""

import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch

import afgraph_torch as af
from afgraph_torch.runs import processes, running

from .helpers import block, files_of, save, segment

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.fixture
def machine(monkeypatch):
    def describe(gpus, cores, host_gigabytes=256, gpu_gigabytes=80):
        card = SimpleNamespace(total_memory=gpu_gigabytes * 1e9)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
        monkeypatch.setattr(processes, "usable_cores", lambda: cores)
        monkeypatch.setattr(processes, "free_bytes", lambda _: host_gigabytes * 1e9)

    return describe


@pytest.mark.parametrize(
    ("hardware", "device", "count"),
    [
        ((0, 2), None, 1),
        ((0, 64), None, 4),
        ((1, 16), None, 4),
        ((1, 16, 7), None, 2),
        ((1, 16, 256, 8), "cuda", 1),
        ((8, 16), None, 8),
        ((4, 32), None, 8),
        ((4, 64), "cuda:2", 4),
        ((4, 8), "cpu", 1),
    ],
)
def test_auto(machine, hardware, device, count):
    machine(*hardware)
    assert processes.worthwhile_processes(device) == count


def test_a_long_run_says_if_it_would_gain(machine, monkeypatch):
    for number in range(4):
        save(f"in/{number}.png", block())
    monkeypatch.setattr(running, "_LONG_SECONDS", 0)
    machine(0, 64)
    assert ["--processes auto" in note for note in segment().notes] == [True]
    machine(0, 2)
    assert segment(output="other").notes == []


def test_what_other_processes_cannot_do_is_refused(monkeypatch):
    model = af.AFGraph("parallel", selector=lambda nodes: nodes.mask)
    with pytest.raises(ValueError, match="top of a module"):
        af.segment_files("in", "out", model=model, processes=2)
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(ValueError, match="torchrun"):
        segment(processes=2)


@pytest.mark.slow
def test_two_processes_give_what_one_does(capfd, caplog):
    for number in range(5):
        save(f"in/{number}.png", block(number))
    Path("in/5.png").write_text("no image")
    run = segment(processes=2, table=True)
    assert (run.n_segmented, len(run.failures), len(run.records)) == (5, 1, 6)
    assert sum("5.png" in message for message in caplog.messages) == 1
    assert capfd.readouterr() == ("", "")
    segment(output="alone", table=True)
    assert files_of("out") == files_of("alone")
    with pytest.raises(ValueError, match="--overwrite"):
        segment(processes=2, k=3)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it sends signals")
@pytest.mark.parametrize(("ending", "status"), [("Ctrl-C", 130), ("rank", 2), ("parent", -9)])
def test_however_it_ends_nothing_is_lost_and_no_process_is_left(ending, status):
    for number in range(200):
        save(f"in/{number}.png", block(number % 20))
    words = "segment in -o out --preset parallel -k 2 --device cpu --batch-size 1 --processes 2"
    command = [sys.executable, "-m", "afgraph_torch", *words.split()]
    # A job in a shell's background ignores Ctrl-C, and its children would too.
    hear = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    settings = {"start_new_session": True, "preexec_fn": hear, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **settings) as parent:
        while len(list(Path("out/labels").glob("[0-9]*"))) < 20:
            assert parent.poll() is None
            time.sleep(0.02)
        children = psutil.Process(parent.pid).children()
        ranks = [each for each in children if "spawn_main" in " ".join(each.cmdline())]
        sockets = [
            x for each in psutil.Process(parent.pid).children() for x in each.net_connections()
        ]
        assert {each.laddr.ip for each in sockets} <= {"127.0.0.1", "::1"}
        if ending == "Ctrl-C":
            os.killpg(parent.pid, signal.SIGINT)
        else:
            os.kill(ranks[-1].pid if ending == "rank" else parent.pid, signal.SIGKILL)
        printed = parent.communicate(timeout=60)[1].decode()
    assert (len(ranks), parent.returncode, "Traceback" in printed) == (2, status, False)
    left = psutil.wait_procs(children, timeout=10)[1]
    assert [each for each in left if each.status() != psutil.STATUS_ZOMBIE] == []
    run = segment()
    assert (run.n_already_done > 10, run.failures, len(files_of("out"))) == (True, [], 200)
