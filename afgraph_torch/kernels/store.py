"""Where compiled kernels are kept: in the user's cache folder, by version.

Numba's own choice is beside the source. Files there outlive `pip uninstall`, and the folder that
they keep alive then shadows the next install. Numba's global settings are only read.
"""

import hashlib
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from platformdirs import user_cache_path

from .. import __version__


def cache_folder() -> Path:
    """Under `NUMBA_CACHE_DIR` if the user has set that."""
    chosen = numba.config.CACHE_DIR
    top = Path(chosen, "afgraph_torch") if chosen else user_cache_path("afgraph_torch", False)
    return top / __version__ / f"numba-{numba.__version__}"


@cache
def _digest(source: Path) -> str:
    """Of a file and the kernels that it may call, whose code is compiled into its own."""
    files = [source, *sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()


class _Locator:
    """Answers numba's questions about one function's place in the cache."""

    def __init__(self, function: Callable[..., Any], source: Path) -> None:
        self._folder = cache_folder() / source.parent.name
        self._line, self._stamp = function.__code__.co_firstlineno, _digest(source)
        self._py_file = str(source)  # numba names it in its warnings

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "_Locator | None":
        try:
            locator = cls(function, Path(source))
            locator.ensure_cache_path()
        except OSError:
            return None
        return locator

    def ensure_cache_path(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=self._folder).close()

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Files(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class KernelCache(caching.FunctionCache):
    """Numba's cache of one function, in `cache_folder`. Raises RuntimeError if it cannot be."""

    _impl_class = _Files
