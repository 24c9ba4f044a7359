"""A whole benchmark: the chosen sections on every device, and whether the devices agree."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from .. import __version__
from ..metrics import evaluate
from ..model import AFGraph
from .pictures import Images, load_images
from .sections import SECTIONS, SINGLES, K
from .stopwatch import Stopwatch, devices, hardware

FORMAT_VERSION = 1


def run_suite(
    folder: Path | None, count: int, repeats: int, sections: Sequence[str]
) -> dict[str, Any]:
    images, found = load_images(folder, count), devices()
    watch = Stopwatch(repeats, images)
    steps = [(section, device) for section in sections for device in found]
    with tqdm(total=len(steps), bar_format="{l_bar}{bar}| {elapsed}{postfix}") as bar:
        for done, (section, device) in enumerate(steps):
            cases = list(SECTIONS[section](images, device))
            for place, case in enumerate(cases):
                bar.n = done + place / len(cases)
                bar.set_postfix_str(f"{section}: {case.name} on {device}")
                watch.time(section, case, device)
        bar.n = len(steps)
        bar.set_postfix_str("done")
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "torch": torch.__version__,
        "hardware": {str(device): hardware(device) for device in found},
        "images": len(images),
        "rows": watch.rows,
        "agreement": [
            agreement(images[:SINGLES], device, preset)
            for device in found[1:]
            for preset in ("paper", "parallel")
        ],
    }


def agreement(images: Images, device: torch.device, preset: str = "paper") -> dict[str, Any]:
    """The Rand index between this device's labels and the CPU's."""
    on_cpu, on_device = (AFGraph(preset, device=each)(list(images), K) for each in ("cpu", device))
    scores = [evaluate(a, b)["pri"] for a, b in zip(on_device, on_cpu, strict=True)]
    median, least = float(np.median(scores)), min(scores)
    verdict = {"median": median, "least": least, "agrees": median >= 0.99}
    return {"device": str(device), "preset": preset, **verdict}
