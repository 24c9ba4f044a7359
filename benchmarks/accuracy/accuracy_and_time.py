"""Each preset's accuracy against its time on BSDS500 val, beside two peers.

Those are scikit-image's normalized cut, and the graph segmentation of OpenCV's `ximgproc`, which
needs `pip install opencv-contrib-python-headless`. No method is told k.
Scores are kept in the output folder, and times are taken anew at each run.

    python -m benchmarks.accuracy.accuracy_and_time DIR -o results
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import afgraph_torch as af
from afgraph_torch.apps.benchmark.images import load_images
from afgraph_torch.apps.benchmark.sections import all_presets, normalized_cut
from afgraph_torch.apps.benchmark.stopwatch import Case, Stopwatch
from afgraph_torch.apps.evaluation.protocols import REGION_METRICS, summarise, sweep_maps
from afgraph_torch.engine.devices import CPU

from ..common.study import Study, markdown

GRAPH_SEGMENTATION = {"sigma": 0.8, "k": 300, "min_size": 800}  # the best of nine on train


def graph_segmentation(image: np.ndarray) -> np.ndarray:
    import cv2

    return cv2.ximgproc.segmentation.createGraphSegmentation(**GRAPH_SEGMENTATION).processImage(
        image
    )


def on_threads(images: list[np.ndarray]) -> None:
    """OpenCV segments one image on one core, so it gets as many threads as torch has."""
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(graph_segmentation, images))


PEERS = {
    "scikit-image's normalized cut": normalized_cut,
    "OpenCV's graph segmentation": graph_segmentation,
}


def peer_scores(peer: Callable, dataset: af.datasets.BSDS500, folder: Path) -> dict[str, float]:
    folder.mkdir(parents=True, exist_ok=True)
    sweeps = []
    for name, (image, truths) in zip(dataset.names, dataset, strict=True):
        if not (path := folder / f"{name}.npy").exists():
            np.save(path, peer(np.asarray(image)).astype(np.int16))
        sweeps.append(sweep_maps([np.load(path)], truths))
    return summarise(sweeps)["automatic"]


def human_scores(dataset: af.datasets.BSDS500) -> dict[str, float]:
    """Each annotator against the others."""
    rows = []
    for truths in map(dataset.ground_truths, range(len(dataset))):
        places = np.arange(len(truths))
        scores = [af.metrics.evaluate(truths[n], truths[places != n]) for n in places]
        rows.append([np.mean([each[metric] for each in scores]) for metric in REGION_METRICS])
    return dict(zip(REGION_METRICS, np.mean(rows, 0), strict=True))


def plot(scores: dict[str, dict], times: dict[str, float], human: float, path: Path) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, ms in times.items():
        point, peer = (ms, scores[name]["pri"]), name in PEERS
        axes.semilogx(*point, "o", color="grey" if peer else "C0")
        is_last = ms == max(times.values())
        offset = (-7, -3) if is_last else (7, -9 if name == "fast" else -3)
        axes.annotate(
            name, point, offset, textcoords="offset points", ha="right" if is_last else "left"
        )
    axes.axhline(human, color="grey", linestyle=":")
    axes.text(0.99, human - 0.002, "one person against the others", ha="right", va="top",
              transform=axes.get_yaxis_transform())  # fmt: skip
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="ms an image, on a CPU", ylabel="agreement with people (PRI)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    dataset = af.datasets.BSDS500(arguments.root, "val")
    study = Study(dataset, 1, arguments.output)
    models = {preset: af.AFGraph(preset) for preset in all_presets()}
    scores = {name: summarise(study.sweeps(model))["automatic"] for name, model in models.items()}
    for name, peer in PEERS.items():
        scores[name] = peer_scores(peer, dataset, arguments.output / peer.__name__)
    scores["people"] = human_scores(dataset)

    images = load_images(dataset.images[0].parent, 32)
    watch = Stopwatch(3, images)
    for name, model in models.items():
        watch.time("", Case(name, [partial(model, images)], len(images)), CPU)
    slow, quick = PEERS
    watch.time("", Case(quick, [partial(on_threads, images)], len(images)), CPU)
    watch.time("", Case(slow, [partial(normalized_cut, x) for x in images[:5]], repeats=1), CPU)
    times = {row["name"]: row["ms"] for row in watch.rows}
    plot(scores, times, scores["people"]["pri"], arguments.output / "accuracy_and_time.png")

    cells = {row["name"]: [f"{row['ms']:.0f}", f"{row['y']:.2f}"] for row in watch.rows}
    rows = [
        [name, *(f"{each[metric]:.3f}" for metric in REGION_METRICS), *cells.get(name, ["", ""])]
        for name, each in scores.items()
    ]
    print(markdown(["", "PRI", "VoI", "covering", "ms", "x FH"], rows))


if __name__ == "__main__":
    main()
