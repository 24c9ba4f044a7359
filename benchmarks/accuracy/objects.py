"""`objects` on sets of labelled objects, beside FH; what the spectral stages would add; its speed.

    python -m benchmarks.accuracy.objects SETS [--weights FILE] [--sets coco ...] [--speed IMAGES]

SETS holds coco/, streets/, aerial/ and nuclei/, each with val/images and val/masks.
"""

import argparse
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor

import afgraph_torch as af
from afgraph_torch.apps.benchmark.images import load_images, stacked
from afgraph_torch.apps.benchmark.stages import solved
from afgraph_torch.apps.benchmark.stopwatch import Case, Stopwatch
from afgraph_torch.kernels.regions import sums
from afgraph_torch.metrics.objects import best_overlaps, object_scores
from afgraph_torch.models.objects.merge_costs import merge_cost
from afgraph_torch.models.objects.merging import THRESHOLD, merge_to_threshold
from afgraph_torch.partition.agglomeration import Regions
from afgraph_torch.partition.solution import Solution
from afgraph_torch.partition.spectral_merging import diffusion_points

from ..common.study import markdown

# Whether 0 is void and not background, and the minimum area of an object that is scored.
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


def with_spectral_term(model: af.AFGraph, weight: float, path: Path) -> Tensor:
    """The automatic cut, with the log spectral distance added to the merge classifier's logit."""

    def cut(solution: Solution) -> Tensor:
        points = diffusion_points(*solution.graph.tcut.spectrum(), solution.cells.areas)[0].numpy()
        regions = solution.graph.agglomerations[0].start()
        totals = points * regions.totals[:, :1]
        plain = merge_cost(model.adjacency.merges.on_host())

        def cost(regions: Regions) -> np.ndarray:
            means = sums(regions.owners, totals, len(regions.totals)) / regions.totals[:, :1]
            gaps = np.log(np.square(np.subtract(*means[regions.pairs.T])).sum(1) + 1e-3)
            return expit(logit(plain(regions)) + weight * (gaps - np.median(gaps)))

        merge_to_threshold(regions, cost, THRESHOLD)
        return torch.from_numpy(regions.owners)[solution.cells.pixels[0]]

    return solved(model, path, cut)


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
    return markdown(["an image in a stack", "ms", "x FH"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets_folder", metavar="SETS", type=Path)
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--sets", nargs="*", choices=SETS, default=list(SETS))
    parser.add_argument("--methods", nargs="+", default=["objects", "FH"], help="eigenvectors, KSC")
    parser.add_argument("--spectral-weight", type=float, default=0.1, help="of the spectral term")
    parser.add_argument("--speed", type=Path, metavar="IMAGES")
    arguments = parser.parse_args()
    model = partial(af.AFGraph, "objects", weights=arguments.weights)
    methods: dict[str, Method] = {
        "objects": model().stream,
        "eigenvectors": partial(
            map, partial(with_spectral_term, model(), arguments.spectral_weight)
        ),
        "KSC": partial(
            map, partial(with_spectral_term, model(graph="ksc"), arguments.spectral_weight)
        ),
        "FH": partial(map, partial(af.felzenszwalb, scale=200, sigma=0.8, min_size=30)),
    }
    rows = [
        [name, *(scored(methods[name], arguments.sets_folder, each) for each in arguments.sets)]
        for name in arguments.methods
    ]
    print(markdown(["overlap / found / segments", *arguments.sets], rows), flush=True)
    if arguments.speed:
        print(speed(arguments.speed, arguments.weights))


if __name__ == "__main__":
    main()
