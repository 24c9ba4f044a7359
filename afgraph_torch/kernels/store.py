"""Where compiled kernels are kept: in the user's cache folder, by version.

Numba's own choice is beside the source. Files there outlive `pip uninstall`, and the folder that
they keep alive then shadows the next install. Numba's global settings are only read.
"""

import hashlib
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching
from platformdirs import user_cache_path

from ..version import __version__

_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")


def cache_folder() -> Path:
    """Find the folder of compiled kernels: under `NUMBA_CACHE_DIR` if the user has set that."""
    chosen = numba.config.CACHE_DIR
    top = Path(chosen, "afgraph_torch") if chosen else user_cache_path("afgraph_torch", False)
    return top / __version__ / f"numba-{numba.__version__}"


@cache
def _digest(source: Path) -> str:
    """Hash a source file and the kernels that it may call, whose code is compiled into its own."""
    files = [source, *sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()


def _imported(names: Mapping[str, Any], modules: bool = True) -> Iterator[bytes]:
    """What numba may freeze into a kernel with those globals: constants and other kernels."""
    for name, value in names.items():
        if isinstance(value, int | float | tuple | np.generic) and not name.startswith("__"):
            yield f"{name}={_ADDRESS.sub('', repr(value))}".encode()
        elif isinstance(value, np.ndarray):
            yield name.encode() + value.tobytes()
        elif isinstance(cache := getattr(value, "__dict__", {}).get("_cache"), KernelCache):
            yield cache.stamp.encode()
        elif modules and isinstance(value, ModuleType) and _is_source(value):
            yield from _imported(vars(value), modules=False)


def _is_source(module: ModuleType) -> bool:
    """Whether it is ours or a neighbour's, and not a library with a version of its own."""
    library = module.__name__.partition(".")[0]
    return library not in (*sys.stdlib_module_names, "numpy", "numba", "llvmlite", "torch")


class _Locator:
    """Answers numba's questions about one function's place in the cache."""

    def __init__(self, function: Callable[..., Any], source: Path) -> None:
        self._folder = cache_folder() / source.parent.name
        self._line = function.__code__.co_firstlineno
        imported = b"".join(_imported(function.__globals__))
        self._stamp = hashlib.sha256(_digest(source).encode() + imported).hexdigest()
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

    @property
    def stamp(self) -> str:
        return str(self._impl.locator.get_source_stamp())
