"""Opening the pickles of earlier releases, as `torch.save` writes them.

A pickle names each class by its module, and holds the attributes that it had. This is the one
place that knows what has changed since. Importing it does not import torch.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

State = dict[str, Any]

_MOVED = {
    f"{__package__}.{old}": f"{__package__}.{new}"
    for old, new in {
        "superpixels.batch": "cells.batch",
        "superpixels.cells": "cells.tables",
        "superpixels.container": "cells.container",
        "partition.evidence": "graphs.scene",
    }.items()
}


class _OldNames:
    """An importer of last resort, for the modules that have moved."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        """A plain one will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = import_module(_MOVED[module.__name__]).__getattribute__


def answer_to_old_names() -> None:
    sys.meta_path.append(_OldNames())


class Restorable:
    """For a class whose attributes have changed since a release. It comes first among the bases."""

    def __setstate__(self, state: State) -> None:
        for kind in type(self).__mro__:
            if kind.__name__ in _UPGRADES and Restorable in kind.__bases__:
                state = _UPGRADES[kind.__name__](state)
        getattr(super(), "__setstate__", vars(self).update)(state)


class _SolvedAlready:
    """Stands in for the eigenproblem of a 1.0.0 solution, which kept only the answer."""

    def __init__(self, spectrum: Any) -> None:
        self._spectrum = spectrum

    def spectrum(self, _needed: int = 0) -> Any:
        return self._spectrum

    rough_spectrum = spectrum


class _OnHostAlready:
    """Stands in for the merge judge of a 1.0.0 solution."""

    def __init__(self, judge: Any) -> None:
        self._judge = judge

    def on_host(self) -> Any:
        (weights,) = self._judge.args
        return partial(self._judge.func, [each.numpy().T.copy() for each in weights])


def _solution(state: State) -> State:
    state = {"apart": state["evidence"].probabilities} | state
    if "tcut" in state or "fuse" in state:
        return state
    from .contour.model import THRESHOLD
    from .partition.tcut import Spectrum

    evidence, tcut = (
        state["evidence"],
        _SolvedAlready(Spectrum(state["eigenvalues"], state["vectors"])),
    )
    if evidence.judge is not None:
        evidence = evidence._replace(judge=_OnHostAlready(evidence.judge), threshold=THRESHOLD)
    kept = {name: state[name] for name in ("cells", "options", "apart")}
    return kept | {"tcut": tcut, "evidence": evidence}


def _solved(state: State) -> State:
    import torch

    parts, first = state["_parts"], 0
    for part in parts:
        count = len(part.cells.pictures)
        vars(part).setdefault("places", range(first, first + count))
        first += count
    return {"_device": parts[0].cells.areas.device if parts else torch.device("cpu")} | state


def _cell_batch(state: State) -> State:
    from .cells.batch import CellBatch

    if "overlaps" in state and "shapes" in state:
        return state
    return vars(CellBatch(state["pictures"], state["areas"].device, state["dtype"]))


def _options(state: State) -> State:
    from .presets import Options

    return vars(Options()) | state


def _classes(state: State) -> State:
    buffers = state["_buffers"]
    buffers.setdefault("tones", buffers["kind"][:0])
    return state


_UPGRADES: dict[str, Callable[[State], State]] = {
    "CellBatch": _cell_batch,
    "KSCGraph": lambda state: {"newton": True} | state,
    "Options": _options,
    "SegmentClasses": _classes,
    "Solution": _solution,
    "_Add": lambda state: {"image_key": None} | state,
    "_Solved": _solved,
}
