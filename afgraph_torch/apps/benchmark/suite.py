"""A whole benchmark: the chosen sections on every device, and whether the devices agree."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ...engine.devices import check_device
from ...version import __version__
from ..available import missing_weights
from .checking import check, named
from .files import limits
from .images import load_images
from .machine import devices, hardware, software
from .object_checks import check_objects
from .sections import MAIN_PRESETS, SECTIONS, main_presets
from .stopwatch import Stopwatch

FORMAT_VERSION = 1

_CHECKED = 5  # images


def run_suite(
    folder: Path | None, count: int, repeats: int, sections: Sequence[str]
) -> dict[str, Any]:
    """Whatever fails is noted, and the rest go on."""
    images, listed = load_images(folder, count), devices()
    watch, found = Stopwatch(repeats, images), []
    failures: list[dict[str, str]] = []

    @contextmanager
    def attempt(what: str, device: torch.device) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            failures.append({"what": what, "device": str(device), "error": named(error)})

    machine = {"hardware": {str(x): hardware(x) for x in listed}, "software": software()}
    for device in listed:
        with attempt("a first kernel", device):
            found.append(check_device(device))
    # These come first, since after one fault a card may refuse everything.
    checks = [check(images[:_CHECKED], gpu, x) for gpu in found[1:] for x in main_presets()]
    if "objects" in main_presets():
        checks += [x for gpu in found[1:] for x in check_objects(images[:_CHECKED], gpu)]

    steps = [(section, device) for section in sections for device in found]
    with tqdm(total=len(steps), bar_format="{l_bar}{bar}| {elapsed}{postfix}") as bar:
        for section, device in steps:
            with attempt(section, device):
                for case in SECTIONS[section](images, device):
                    bar.set_postfix_str(f"{section}: {case.name} on {device}")
                    with attempt(f"{section}: {case.name}", device):
                        watch.time(section, case, device)
            bar.update()
        bar.set_postfix_str("done")
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "torch": torch.__version__,
        **machine,
        "images": len(images),
        "rows": watch.rows,
        "limits": list(limits(watch.rows)),
        "agreement": checks,
        "failures": failures,
        "left_out": {x: why for x in MAIN_PRESETS if (why := missing_weights(x))},
    }
