"""All that the rest of the package knows of earlier releases. It imports nothing until needed."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .modules import OLD_MODULES, OLD_PACKAGES, resolve

State = dict[str, Any]

_PACKAGE = __name__.partition(".")[0]


class _OldModules:
    """An importer of last resort, for the modules that have moved."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, inside = name.partition(".")
        if package != _PACKAGE or inside not in OLD_MODULES.keys() | OLD_PACKAGES:
            return None
        return ModuleSpec(name, self, is_package=inside in OLD_PACKAGES)  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        """A plain one will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = old_names(module.__name__)


def old_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for what it held under other names in an earlier release."""
    return partial(resolve, module.partition(".")[2])


def answer_to_old_names() -> None:
    """Let `pickle` and `import` find what earlier releases kept in other modules."""
    sys.meta_path.append(_OldModules())


def upgraded(kind: str, state: State) -> State:
    """The attributes that any release stored for an object of that kind, as they are today."""
    result: State = import_module(".upgrades", __package__).UPGRADES[kind](state)
    return result


class Restorable:
    """A base for classes whose attributes have changed since a release.

    It comes first among the bases.
    """

    def __setstate__(self, state: State) -> None:
        for kind in type(self).__mro__:
            if Restorable in kind.__bases__:
                state = upgraded(kind.__name__, state)
        getattr(super(), "__setstate__", vars(self).update)(state)
