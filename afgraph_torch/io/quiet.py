"""Keeping the decoders' log lines and warnings from the user, who gets an image or an error.

Only the reading thread is silenced. The user's own use of those libraries is not.
"""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_NAMES = (
    "tifffile",
    "imagecodecs",
    "roifile",
    "rasterio._env",
    "rasterio._err",
    "PIL.TiffImagePlugin",
)
_LOGGERS = list(map(logging.getLogger, _NAMES))

_thread = threading.local()


def _is_silenced() -> bool:
    return getattr(_thread, "silenced", False)


def _may_log(_record: logging.LogRecord) -> bool:
    return not _is_silenced()


class _MatchesWhileSilenced(type):
    def __subclasscheck__(cls, _category: type) -> bool:
        return _is_silenced()


class _Silenced(Warning, metaclass=_MatchesWhileSilenced):
    """Matches every warning of a silenced thread. `catch_warnings` would silence all threads."""


@contextmanager
def quietly() -> Iterator[None]:
    for logger in _LOGGERS:
        logger.addFilter(_may_log)
    if not warnings.filters or warnings.filters[0][2] is not _Silenced:
        warnings.simplefilter("ignore", _Silenced)
    before, _thread.silenced = _is_silenced(), True
    try:
        yield
    finally:
        _thread.silenced = before
