"""What shapes a run's labels. A folder's `run.json` holds it, and refuses a run that differs."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from ..api.identity import plain_options
from ..features.encoder import Encoder, same_features
from ..io.writing import atomic
from ..presets import Options
from ..version import __version__
from .folder import JOURNAL_FOLDER, RUN_FILE
from .records import FRAMES_FOLDER

FORMAT_VERSION = 3  # 2 adds the settings for reading, and 3 lists the exports and their files

Settings = dict[str, Any]

_SPEED_ONLY = ("batch_size", "workers", "learnable")


@dataclass(frozen=True)
class LabelSettings:
    """The flags that decide a run's labels and their files.

    Attributes:
        examples: the identity of the finder whose objects are the labels, if there is one.
        scribbles: likewise, of the classifier whose class values are the labels.
        labels: how the label maps of `--labels` are read, if the run takes such.
        link: "auto", "time" or "z". It may change from run to run.
    """

    counts: tuple[int, ...] = ()
    format: str = "png"
    connected: bool = False
    min_size: int | None = None
    max_size: int | None = None
    exclude_border: bool = False
    level: int = 0
    axes: str | None = None
    masks: bool = False
    pack: bool = False
    examples: str | None = None
    threshold: float | None = None
    scribbles: str | None = None
    labels: Mapping[str, Any] | None = None
    stack: bool = False
    link: str | None = None

    @classmethod
    def of(cls, stored: Settings) -> "LabelSettings":
        return cls(**{x.name: stored[x.name] for x in fields(cls) if x.name in stored})

    @property
    def in_sequences(self) -> bool:
        """Whether labels go to the journal first, and to `labels/` at the run's end."""
        return self.stack or self.link is not None

    @property
    def has_background(self) -> bool:
        return self.examples is not None or self.labels is not None

    @property
    def cleans_labels(self) -> bool:
        """Whether small pieces are absorbed. A finder's small objects are dropped instead."""
        return bool(self.connected or self.min_size) and not self.examples

    @property
    def drops_segments(self) -> bool:
        """Whether some segments of a whole label map are dropped. A finder drops its own."""
        return bool(self.max_size or self.exclude_border) and not self.examples

    @property
    def cuts(self) -> list[str]:
        """One subfolder for each k, such as `k5/`; or just an empty name."""
        return [f"k{k}/" for k in self.counts] if len(self.counts) > 1 else [""]

    def label_files(self, name: str) -> list[str]:
        if self.in_sequences:
            return [f"{FRAMES_FOLDER}/{cut}{name}.tif" for cut in self.cuts]
        return [f"labels/{cut}{name}.{self.format}" for cut in self.cuts]


def settings_of(options: Options, custom: str | None, labelling: LabelSettings) -> Settings:
    """List all that shapes the labels, as JSON has it. For `custom`, see `custom_parts`."""
    settings = _settings(options, labelling) | {"model": custom}
    settings["encoder"] = options.encoder and Encoder(options.encoder).kind
    if isinstance(options.weights, str | os.PathLike):  # they count by their content
        settings["weights"] = hashlib.sha256(Path(options.weights).read_bytes()).hexdigest()
    return dict(json.loads(json.dumps(settings)))


def _settings(options: Options, labelling: LabelSettings) -> Settings:
    settings = {x: value for x, value in plain_options(options).items() if x not in _SPEED_ONLY}
    if not options.has_own_backbone:  # the built-in one is the same, wherever it lies
        settings["backbone"] = None
    linked_files = labelling.in_sequences and not labelling.stack
    return settings | asdict(labelling) | {"linked_files": linked_files}


def read_settings(folder: Path) -> Settings | None:
    """Return the settings of the folder's run: None if it has none, and empty if they are lost."""
    try:
        run = json.loads((folder / RUN_FILE).read_bytes())
        version, settings = int(run["format_version"]), dict(run["settings"])
    except FileNotFoundError:
        return {} if any(folder.glob(f"{JOURNAL_FOLDER}/*.jsonl")) else None
    except (ValueError, KeyError, TypeError):
        if not any(folder.glob(f"{JOURNAL_FOLDER}/*.jsonl")):
            raise ValueError(
                f"{folder / RUN_FILE} was not written by a run; move it, or use another folder"
            ) from None
        return {}
    if version > FORMAT_VERSION:
        raise ValueError(f"{folder} was written by a later afgraph_torch; upgrade it")
    return settings


def write_settings(folder: Path, settings: Settings) -> None:
    run = {"format_version": FORMAT_VERSION, "version": __version__, "settings": settings}
    with atomic(folder / RUN_FILE) as file:
        file.write(json.dumps(run, indent=2).encode())


def difference(stored: Settings, settings: Settings) -> str | None:
    """Say how a folder's run differs from one with these settings, if it does."""
    if not stored:
        return f"holds results, but no {RUN_FILE} that can be read"
    # For what an earlier release lacked. It takes on this run's range, and is then checked.
    defaults = _settings(Options(value_range=settings["value_range"]), LabelSettings())
    before = json.loads(json.dumps(defaults)) | stored
    if same_features(before["encoder"], settings["encoder"]):
        before["encoder"] = settings["encoder"]
    changes = [
        f"{name}={before.get(name)!r}, not {value!r}"
        for name, value in settings.items()
        if before.get(name) != value and name != "link"
    ]
    return f"was made with {'; '.join(changes)}" if changes else None
