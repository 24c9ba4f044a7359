"""What the command adds to importing torch, and what a network's features add to Lab.

python -m benchmarks.speed.overheads IMAGES [--only start|features]
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import interpolate

import afgraph_torch as af
from afgraph_torch.apps.benchmark.images import load_images, stacked
from afgraph_torch.apps.benchmark.stopwatch import seconds
from afgraph_torch.engine.devices import CPU
from afgraph_torch.io.names import is_image_name
from afgraph_torch.models.backbones.backbone import make_backbone
from afgraph_torch.presets import Options

from ..common.study import markdown

TURNS = 5


def in_turns(jobs: dict[str, Callable[[], object]], count: int = 1) -> str:
    """Each job against the first. One turn more comes before them, to warm up."""
    turns = [[seconds(job, CPU) / count for job in jobs.values()] for _ in range(1 + TURNS)]
    times = np.array(turns[1:])
    rows = zip(jobs, np.median(times, 0), np.median(times / times[:, :1], 0), strict=True)
    table = [[name, f"{1e3 * spent:,.0f}", f"{ratio:.2f}"] for name, spent, ratio in rows]
    return markdown(["", "ms", "ratio"], table)


def start(folder: Path) -> str:
    image = min(filter(is_image_name, folder.rglob("*")))

    def python(*words: object) -> None:
        subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True)

    def command(preset: str) -> None:
        with tempfile.TemporaryDirectory() as out:
            python("-m", "afgraph_torch", "segment", image, "-o", out, "--preset", preset)

    commands = {f"`{preset}`": partial(command, preset) for preset in ("paper", "deep")}
    return in_turns({"`import torch`": partial(python, "-c", "import torch"), **commands})


def features(folder: Path) -> str:
    """The five maps of `deep`'s backbone have 384 channels in all."""
    images = load_images(folder, 16)
    with torch.no_grad():
        maps = make_backbone(Options())(stacked(images) / 255)
    maps = torch.cat([interpolate(each, maps[3].shape[2:], mode="area") for each in maps], 1)
    model = af.AFGraph(device="cpu")
    superpixels, tables = model.oversegment(images), []
    for k in (10, None):  # the features' own k is about 40, and Lab's 8
        call = partial(model, images, k, superpixels=superpixels)
        jobs = {f"Lab, k = {k}": call, "384 channels": partial(call, features=list(maps))}
        tables.append(in_turns(jobs, len(images)))
    return "\n\n".join(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--only", choices=("start", "features"))
    arguments = parser.parse_args()
    for measure in (start, features):
        if arguments.only in (None, measure.__name__):
            print(measure(arguments.images), flush=True)


if __name__ == "__main__":
    main()
