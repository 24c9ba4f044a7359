"""Keeping the decoders' log lines and warnings from the user, who gets a picture or an error.

Only the thread that is reading is hushed. The user's own use of those libraries is not.
"""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGERS = ("tifffile", "imagecodecs", "rasterio._env", "rasterio._err", "PIL.TiffImagePlugin")

_thread = threading.local()


def _is_hushed() -> bool:
    return getattr(_thread, "hushed", False)


def _may_log(_record: logging.LogRecord) -> bool:
    return not _is_hushed()


class _MatchesWhileHushed(type):
    def __subclasscheck__(cls, _category: type) -> bool:
        return _is_hushed()


class _Hushed(Warning, metaclass=_MatchesWhileHushed):
    """Stands for every warning of a hushed thread. `catch_warnings` would hush all threads."""


@contextmanager
def quietly() -> Iterator[None]:
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_may_log)
    if not warnings.filters or warnings.filters[0][2] is not _Hushed:
        warnings.simplefilter("ignore", _Hushed)
    before, _thread.hushed = _is_hushed(), True
    try:
        yield
    finally:
        _thread.hushed = before
