"""`objects` on sets of labelled things, beside FH; its speed, and what the spectral stages cost.

    python -m benchmarks.objects THINGS [--weights FILE] [--sets coco ...] [--speed IMAGES]

THINGS holds coco/, streets/, aerial/ and nuclei/, each with val/images and val/masks.
"""

import argparse
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import afgraph_torch as af
from afgraph_torch.metrics.objects import best_overlaps, object_scores
from afgraph_torch.timing.pictures import load_images, stacked
from afgraph_torch.timing.stopwatch import Case, Stopwatch

from .study import markdown

# Whether 0 is void and not background, and the least area of an object that is scored.
SETS = {"coco": (False, 100), "streets": (True, 100), "aerial": (True, 100), "nuclei": (False, 30)}

Method = Callable[[list[Path]], Iterable[Tensor]]


def scored(method: Method, root: Path, name: str) -> str:
    """Overlap / share found / median segments."""
    data, (void, least) = af.datasets.LabelledFolder(root / name / "val"), SETS[name]
    overlaps, counts = [], []
    for number, labels in enumerate(method(list(data.images))):
        truth = data.ground_truths(number)[0]
        overlaps += best_overlaps(labels, truth.where(truth > 0, -1) if void else truth, least)
        counts.append(int(labels.max()) + 1)
    scores = object_scores(overlaps)
    return f"{scores['overlap']:.3f} / {scores['found']:.2f} / {np.median(counts):,.0f}"


def speed(folder: Path, weights: Path | None) -> str:
    images = load_images(folder, 8)
    watch, stack = Stopwatch(3, images), stacked(images)
    model = af.AFGraph("objects", weights=weights)
    cases = {
        "the automatic cut": lambda: model(stack),
        "eigenvectors, and no merging": lambda: model.embed(stack).eigenvalues,
    }
    for name, job in cases.items():
        watch.time("", Case(name, [torch.no_grad()(job)], len(stack)), torch.device("cpu"))
    rows = [[row["name"], f"{row['ms']:.0f}", f"{row['y']:.2f}"] for row in watch.rows]
    return markdown(["an image in a stack", "ms", "Y"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("things", type=Path)
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--sets", nargs="*", choices=SETS, default=list(SETS))
    parser.add_argument("--methods", nargs="+", default=["objects", "FH"], help="or kmeans")
    parser.add_argument("--speed", type=Path, metavar="IMAGES")
    arguments = parser.parse_args()
    model = partial(af.AFGraph, "objects", weights=arguments.weights)
    methods: dict[str, Method] = {
        "objects": model().stream,
        "kmeans": partial(model(graph="ksc", partition="kmeans").stream, n_segments=40),
        "FH": partial(map, partial(af.felzenszwalb, scale=200, sigma=0.8, min_size=30)),
    }
    rows = [
        [name, *(scored(methods[name], arguments.things, each) for each in arguments.sets)]
        for name in arguments.methods
    ]
    print(markdown(["overlap / found / segments", *arguments.sets], rows), flush=True)
    if arguments.speed:
        print(speed(arguments.speed, arguments.weights))


if __name__ == "__main__":
    main()
