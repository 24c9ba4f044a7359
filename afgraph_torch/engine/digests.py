"""Digests of a user's own modules and functions, which tell when one has changed."""

import hashlib
import inspect
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .transfers import download

_PLAIN = (bool, int, float, str, type(None))
_MAX_DEPTH = 4  # of the values that a user's function holds


def name_of(value: Any) -> str:
    return str(getattr(value, "__qualname__", type(value).__qualname__))


def digest_of(value: Any) -> str:
    """Hash a module or a function by its code, its settings and its tensors."""
    digest = hashlib.sha256()
    for part in _parts(value, _MAX_DEPTH):
        digest.update(part)
    return digest.hexdigest()[:16]


def _parts(value: Any, depth: int) -> Iterator[bytes]:
    """Walk through what a stage computes with: its code, its settings and its tensors."""
    if isinstance(value, _PLAIN):
        yield repr(value).encode()
        return
    if isinstance(value, Tensor | np.ndarray):
        tensor = torch.as_tensor(value)
        yield download(tensor.float() if tensor.is_floating_point() else tensor)[0].tobytes()
        return
    yield name_of(value).encode()
    for inner in _contents(value) if depth else ():
        yield from _parts(inner, depth - 1)


def _contents(value: Any) -> list[Any]:
    if isinstance(value, nn.Module):
        settings = [
            [
                type(module).__name__,
                *(x for name, x in vars(module).items() if _is_setting(name, x)),
            ]
            for module in value.modules()
        ]
        return [*settings, *value.state_dict().values()]
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.isfunction(value):
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        return [code.co_code.hex(), code.co_consts, code.co_names, value.__defaults__, *cells]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isclass(value) or inspect.ismodule(value):
        return []
    return [x for name, x in getattr(value, "__dict__", {}).items() if not name.startswith("_")]


def _is_setting(name: str, value: Any) -> bool:
    return isinstance(value, _PLAIN) and not name.startswith("_") and name != "training"
