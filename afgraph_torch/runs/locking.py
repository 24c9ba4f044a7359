"""Keeping two runs out of one folder, without ever keeping out the restart of a killed one."""

import errno
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

import psutil

_BEAT = 1.0  # seconds
_PATIENCE = 8  # beats that another machine may miss


@contextmanager
def locked(path: Path, refusal: str) -> Iterator[None]:
    """Hold a file by the system's lock, which dies with its process, and by a heartbeat.

    On a network drive, one machine may have no locks, or locks that the others do not see.
    """
    with open(path, "ab") as file:
        if _is_taken(file) or _is_alive(pulse := path.with_suffix(".pulse")):
            raise ValueError(refusal)
        with _beating(pulse):
            yield


def _is_taken(file: BinaryIO) -> bool:
    """Lock the file until it is closed, unless another process has, or there are no locks.

    A library's stand-in for such a lock is a file that outlives a killed run.
    """
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return False
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)  # the last on SMB
    return False


def _is_alive(pulse: Path) -> bool:
    first = _read(pulse)
    if first is None:
        return False
    with suppress(ValueError, TypeError):
        host, process, started, _ = json.loads(first)
        if host == socket.gethostname() and _start_of(process) != started:
            return False
    for _ in range(_PATIENCE):
        time.sleep(_BEAT)
        if (latest := _read(pulse)) != first:
            return latest is not None
    return False


def _read(pulse: Path) -> bytes | None:
    try:
        return pulse.read_bytes()
    except OSError:
        return None


def _start_of(process: int) -> int | None:
    """Find when a process started, which tells it from a later one with the same number."""
    try:
        return round(psutil.Process(process).create_time())
    except psutil.Error:
        return None


@contextmanager
def _beating(pulse: Path) -> Iterator[None]:
    owner, beats = [socket.gethostname(), os.getpid(), _start_of(os.getpid())], count()
    stop = threading.Event()

    def beat() -> None:
        with suppress(OSError):  # a full disk is reported by the run itself
            pulse.write_text(json.dumps([*owner, next(beats)]))

    def keep_beating() -> None:
        while not stop.wait(_BEAT):
            beat()

    beat()
    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        pulse.unlink(missing_ok=True)
