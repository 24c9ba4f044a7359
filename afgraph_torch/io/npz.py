"""Versioned `.npz` archives, without pickle."""

import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from .writing import atomic

_DAMAGE = (
    ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, zipfile.BadZipFile, zlib.error
)  # fmt: skip


def write_archive(path: str | os.PathLike[str], version: int, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as file:
        np.savez_compressed(file, version=version, **arrays)


@contextmanager
def read_archive(
    path: str | os.PathLike[str], version: int, expected: str
) -> Iterator[Mapping[str, np.ndarray]]:
    """Open an `.npz` archive of `version` or an earlier one.

    What goes wrong while it is used is the file's fault.
    """
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                if not 0 < (found := int(archive["version"])) <= version:
                    raise ValueError(f"it has format version {found}; upgrade afgraph_torch")
                yield archive
        except _DAMAGE as error:
            raise ValueError(f"{path} is not {expected}: {error}") from error
