"""Use inside a model that `torch.compile`, `torch.export` or `torch.func` traces."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from .func_transforms import as_one_step, is_transforming

Function = TypeVar("Function", bound=Callable[..., Any])


def eager(function: Function) -> Function:
    """Keep torch's tracers out of a function whose shapes and loops depend on the data."""
    reason = (
        f"afgraph_torch's {function.__name__.strip('_')} cannot be traced, since its shapes and "
        "loops depend on the data. Call it outside the exported or fully compiled part; "
        "pool_regions with n_segments, and paint_regions, can be inside"
    )

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling():  # only then, since `disable` takes seconds to import
            return untraced(function, reason)(*args, **kwargs)
        if is_transforming():
            return as_one_step(function, args, kwargs)
        return function(*args, **kwargs)

    return cast(Function, wrapper)


def untraced(function: Function, reason: str) -> Function:
    """While tracing, break the graph for a function; or give `reason` where that is not allowed."""
    if torch.compiler.is_exporting():
        raise NotImplementedError(reason)
    torch._dynamo.graph_break(msg=reason)
    return cast(Function, torch.compiler.disable(function))
