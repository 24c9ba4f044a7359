"""A stopped fit's state, kept beside the weights that it is to write."""

import io
import json
import pickle
from pathlib import Path
from typing import Any

import torch

from ..compat.hook import upgraded
from ..io.writing import atomic

_VERSION = 1


class Checkpoint:
    """The state of each stage of a fit, by name. It holds only tensors and plain values.

    Args:
        settings: everything that shapes the fit. A file made with others is refused.
    """

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self._path, self._settings = path, json.dumps({"version": _VERSION, **settings})
        self.stages: dict[str, Any] = {}
        if path.exists():
            try:
                stored = torch.load(path, map_location="cpu", weights_only=True)
                same = stored["settings"] == self._settings
                self.stages = upgraded("Checkpoint", stored["stages"])
            except (
                RuntimeError,
                KeyError,
                TypeError,
                AttributeError,
                EOFError,
                OSError,
                pickle.UnpicklingError,
            ):
                same = False
            if not same:
                raise ValueError(
                    f"{path} is not from a fit with these data and options; "
                    "delete it, or write to another file"
                )

    def save(self, stage: str, state: Any) -> None:
        self.stages[stage] = state
        # Torch's own writer would report a full disk as a fault of the archive.
        torch.save({"settings": self._settings, "stages": self.stages}, content := io.BytesIO())
        with atomic(self._path) as file:
            file.write(content.getbuffer())

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)
