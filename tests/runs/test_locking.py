"""File systems without the system's locks."""

import errno
import json
import os
import socket
from contextlib import ExitStack

import pytest

from afgraph_torch.runs import locking


@pytest.fixture
def lock(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    monkeypatch.setattr(locking, "_BEAT", 0.05)
    return tmp_path / "lock"


@pytest.mark.slow
@pytest.mark.parametrize("host", ["another machine", socket.gethostname()])
def test_a_killed_run_blocks_nothing_and_a_live_one_does(lock, host):
    lock.write_text(f"{os.getpid()}\n{host}\n")
    lock.with_suffix(".pulse").write_text(json.dumps([host, os.getpid(), 1, 7]))
    with locking.locked(lock, "refused"):  # noqa: SIM117
        with pytest.raises(ValueError, match="refused"), locking.locked(lock, "refused"):
            pass
    assert not lock.with_suffix(".pulse").exists()


def test_a_lock_that_smb_reports_as_denied_is_held(lock, monkeypatch):
    def denied(*_):
        raise OSError(errno.EACCES, "Permission denied")

    monkeypatch.setattr("fcntl.flock", denied)
    with pytest.raises(ValueError, match="refused"), locking.locked(lock, "refused"):
        pass


def test_a_machine_without_locks_sees_a_run_that_has_one(lock, monkeypatch):
    with ExitStack() as stack:
        with monkeypatch.context() as patch:
            patch.setattr("fcntl.flock", lambda *_: None)
            stack.enter_context(locking.locked(lock, "refused"))
        with pytest.raises(ValueError, match="refused"), locking.locked(lock, "refused"):
            pass
