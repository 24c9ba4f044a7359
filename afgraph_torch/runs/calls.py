"""The call that made a run, kept so that its exports can be renewed and its command be shown."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..io.writing import atomic
from .folder import JOURNAL_FOLDER
from .options import EXPORT_FLAGS, RunOptions, flag_of

FORMAT_VERSION = 1

_FILE = f"{JOURNAL_FOLDER}/call.json"
_PATH_OPTIONS = ("weights", "backbone", "encoder")
_DETAILS = {"table": ("properties", "pixel_size"), "polygons": ("simplify",)}


class Call(NamedTuple):
    """The arguments of `segment_files` as JSON holds them, with absolute paths.

    Attributes:
        preset: None if the model cannot be built again from that name and `options`.
    """

    inputs: Sequence[str] = ()
    preset: str | None = None
    options: Mapping[str, Any] = {}
    flags: Mapping[str, Any] = {}

    @classmethod
    def of(
        cls,
        inputs: Sequence[Path],
        preset: str | None,
        overrides: Mapping[str, Any],
        options: RunOptions,
    ) -> "Call":
        paths = list(map(os.path.abspath, inputs))
        try:
            own = {x: _plain(y, x in _PATH_OPTIONS) for x, y in overrides.items()}
        except TypeError:  # a user's own stage
            preset, own = None, {}
        return cls(paths, preset, own, flags_of(options))

    @classmethod
    def load(cls, folder: Path) -> "Call":
        """Read a run's call. It is empty if a release before 1.4.0 made the run."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads((folder / _FILE).read_bytes())
            return cls(*(stored[name] for name in cls._fields))
        return cls()

    def save(self, folder: Path) -> None:
        with atomic(folder / _FILE) as file:
            file.write(json.dumps({"format_version": FORMAT_VERSION, **self._asdict()}).encode())

    def after(self, earlier: "Call") -> "Call":
        """Add the inputs and the exports of an earlier call into the same folder."""
        replaced = {name for x, names in _DETAILS.items() if x in self.flags for name in names}
        kept = {x: y for x, y in earlier.export_flags.items() if x not in replaced}
        inputs = list(dict.fromkeys([*earlier.inputs, *self.inputs]))
        return self._replace(inputs=inputs, flags=kept | dict(self.flags))

    @property
    def export_flags(self) -> dict[str, Any]:
        return {name: value for name, value in self.flags.items() if name in EXPORT_FLAGS}

    def command(self, output: Path) -> list[str]:
        """Spell it as the words of `afgraph segment`."""
        words = ["afgraph", "segment", *self.inputs, "-o", os.path.abspath(output)]
        words += ["--preset", self.preset] if self.preset else []
        for name, value in self.options.items():
            words += ["--set", f"{name}={value!r}"]
        for name, value in self.flags.items():
            words.append(flag_of(name))
            if name in ("examples", "scribbles"):
                words += value
            elif value is not True:
                words.append(",".join(map(str, value)) if isinstance(value, list) else str(value))
        return words


def flags_of(options: RunOptions) -> dict[str, Any]:
    """List the flags that differ from their defaults, as `RunOptions.of` takes them."""
    flags, defaults = {}, vars(RunOptions())
    for name, value in vars(options).items():
        if value != defaults[name] and name != "overwrite":
            with suppress(TypeError):  # fitted classes, which have no file
                flags["list" if name == "list_file" else name] = _plain(value, name == "classes")
    if options.pixel_size:
        width, height, unit, depth = options.pixel_size
        flags["pixel_size"] = ",".join(map(str, filter(None, (width, height, depth)))) + unit
    return flags


def _plain(value: Any, may_be_path: bool = False) -> Any:
    if may_be_path and isinstance(value, str) and os.path.exists(value):
        return os.path.abspath(value)
    return json.loads(json.dumps(value, default=os.path.abspath))
