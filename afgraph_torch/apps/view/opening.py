"""What `afgraph view` is pointed at: images to teach it on, a finished run, or masks to correct."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from ...datasets.folder import masks_beside_images
from ...runs.api import segment_files
from ...runs.calls import Call, flags_of
from ...runs.corrections import SCRIBBLES, corrections_folder
from ...runs.finished import reading_options, stored_settings
from ...runs.folder import JOURNAL_FOLDER, RUN_FILE
from ...runs.locking import locked
from ...runs.options import RunOptions
from ...runs.report import log
from ...runs.sources import VIEWER_LOCK, find_sources
from .review import Review
from .store import Store
from .workspace import Workspace


@contextmanager
def open_workspace(
    inputs: Sequence[Path],
    output: Path | None,
    reading: RunOptions,
    preset: str,
    device: torch.device,
    options: dict[str, Any],
) -> Iterator[tuple[Workspace, Call]]:
    """Yield a workspace whose folder is locked, and the start of a call that reads its images."""
    if (run := _run_to_review(inputs, output, reading, options)) is not None:
        review, options = Review(run), reading_options(stored_settings(run)) | options
        if review.n_failed:
            log.warning("images that have failed, and are left out: %d", review.n_failed)
        with _locked(corrections_folder(run)):
            settings = review.settings
            store = Store(review.corrections, review.sources, settings.level, settings.axes)
            yield Workspace(store, store, preset, device, options, review), Call()
        return
    if output is None:
        raise ValueError("name a folder for your marks with -o, or a finished run as the input")
    found = find_sources(inputs, output, reading)
    if not found.sources:
        raise found.nothing_found(", ".join(map(str, inputs or [reading.list_file or output])))
    for message in (*found.failures, *found.notes):
        log.warning(message)
    with _locked(output):
        store, scribbles = (
            Store(folder, found.sources, reading.level, reading.axes)
            for folder in (output, output / SCRIBBLES)
        )
        # The file of a finder or a classifier holds the other options.
        own = {name: value for name, value in options.items() if name in ("backbone", "workers")}
        yield (
            Workspace(store, scribbles, preset, device, options),
            Call.of(inputs, None, own, reading),
        )


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / VIEWER_LOCK, f"another viewer is using {folder}"):
        yield


def _is_run(folder: Path) -> bool:
    return (folder / RUN_FILE).is_file() and (folder / JOURNAL_FOLDER).is_dir()


def _run_to_review(
    inputs: Sequence[Path], output: Path | None, reading: RunOptions, options: dict[str, Any]
) -> Path | None:
    """Find the run that is meant. Masks from elsewhere are first copied into a run of their own."""
    if len(inputs) == 1 and _is_run(inputs[0]):
        if output is not None and output.resolve() != inputs[0].resolve():
            raise ValueError(f"{inputs[0]} is a run, which keeps its own corrections; leave out -o")
        return inputs[0]
    is_taught = output is not None and (output / VIEWER_LOCK).exists()
    is_a_models = (
        output is not None and _is_run(output) and not stored_settings(output).get("labels")
    )
    if reading.labels is None and len(inputs) == 1 and not (is_taught or is_a_models):
        images, labels = _with_masks(inputs[0])
        inputs, reading = [images], replace(reading, labels=labels)
    if reading.labels is None:
        return output if output is not None and _is_run(output) and not is_taught else None
    labels = reading.labels.resolve()
    output = output or labels.with_name(f"{labels.name}_corrected")
    flags, level = flags_of(reading) | reading_options(options), log.level
    log.setLevel(logging.WARNING)  # so that the address is the first line of the output
    try:
        return segment_files(inputs, output, progress=True, device="cpu", **flags).folder
    finally:
        log.setLevel(level)


def _with_masks(folder: Path) -> tuple[Path, Path | None]:
    """Find the folders of a data set's images and of its masks, if every image has one."""
    if (folder / VIEWER_LOCK).exists() or not folder.is_dir():
        return folder, None
    if (folder / "images").is_dir() and (folder / "masks").is_dir():
        return folder / "images", folder / "masks"
    pairs = masks_beside_images(folder)
    if pairs and not all(masks for _, masks in pairs):
        log.warning("only some images have a mask; to correct those, pass --labels %s", folder)
        return folder, None
    return folder, folder if pairs else None
