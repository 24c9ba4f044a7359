"""How the CPU kernels are compiled."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("afgraph_torch")


def kernel(function: Function) -> Function:
    """Compile at first use, free of the GIL, and cache on disk where a folder is writable.

    The cache watches its file, and the constants and kernels that the file imports.
    Never `parallel=True`: that kills forked DataLoader workers and resets torch's threads.
    """
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    try:
        from .store import KernelCache

        compiled._cache = KernelCache(function)  # as `cache=True` does, but with our own folder
    except (RuntimeError, ImportError, AttributeError, TypeError):
        # There is no cache folder, or numba has changed the private classes that `store` builds on.
        _notice.cached = False
    return cast(Function, compiled)


class _CompileNotice(event.Listener):
    """Tells the user, once, what they are waiting for."""

    cached = True
    given = False

    def on_start(self, event: Any) -> None:
        module = getattr(event.data["dispatcher"].py_func, "__module__", None) or ""
        if not self.given and module.startswith("afgraph_torch"):
            self.given = True
            _log.warning(
                "afgraph: compiling CPU kernels; %s",
                "this happens once and takes under a minute."
                if self.cached
                else "set NUMBA_CACHE_DIR to a writable folder to keep them between runs.",
            )

    def on_end(self, event: Any) -> None:
        """Nothing to add."""


_notice = _CompileNotice()
event.register("numba:compile", _notice)
