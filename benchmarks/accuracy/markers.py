"""The share of pixels that one click a segment gets right on BSDS500 val, and the time it takes.

Each segment of the first annotator that covers over 0.5% gets a 5 x 5 click at its deepest point.

    python -m benchmarks.accuracy.markers DIR [--presets contour deep] [--every 1]
"""

import argparse
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt
from skimage import color, filters, segmentation

import afgraph_torch as af

from ..common.study import markdown

WALKER_EVERY = 10  # it takes seconds an image


def clicks(truth: np.ndarray) -> np.ndarray:
    markers = np.zeros_like(truth)
    for value in np.flatnonzero(np.bincount(truth.ravel()) > 0.005 * truth.size):
        depth = distance_transform_edt(np.pad(truth == value, 1))[1:-1, 1:-1]
        y, x = np.unravel_index(depth.argmax(), depth.shape)
        markers[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3] = value
    return markers


def watershed(image: np.ndarray, markers: np.ndarray) -> np.ndarray:
    slopes = [filters.sobel(plane) for plane in np.moveaxis(color.rgb2lab(image), -1, 0)]
    return segmentation.watershed(np.linalg.norm(slopes, axis=0), markers)


def random_walker(image: np.ndarray, markers: np.ndarray) -> np.ndarray:
    values, ranks = np.unique(markers, return_inverse=True)
    return values[segmentation.random_walker(image / 255, ranks, mode="bf", channel_axis=-1)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument(
        "--presets", nargs="+", default=["paper", "fast", "parallel", "contour", "deep"]
    )
    parser.add_argument("--every", type=int, default=1)
    arguments = parser.parse_args()
    dataset, models = af.datasets.BSDS500(arguments.root), list(map(af.AFGraph, arguments.presets))
    results = defaultdict(list)
    for index in range(0, len(dataset), arguments.every):
        photo, truths = dataset[index]
        image, truth, methods = np.array(photo), truths[0].numpy(), {}
        markers = clicks(truth)
        for model in models:
            embedding = model.embed(image)
            embedding.cut(markers=markers)  # the first markers pay for the solve
            methods[f"`{model.preset}`"] = embedding.cut
        methods["watershed on Lab gradient"] = partial(watershed, image)
        if index % WALKER_EVERY == 0:
            methods["random walker"] = partial(random_walker, image)
            methods["FH"] = lambda markers, x=image: segmentation.felzenszwalb(x, 200, 0.8, 100)
        for name, method in methods.items():
            started = time.perf_counter()
            labels = method(markers=markers)
            results[name].append(
                (time.perf_counter() - started, (np.asarray(labels) == truth).mean())
            )
    yardstick = np.median([seconds for seconds, _ in results.pop("FH")])
    rows = []
    for name, pairs in results.items():
        seconds, right = np.array(pairs).T
        rows.append(
            [name, str(len(pairs)), f"{right.mean():.3f}", f"{np.median(seconds) / yardstick:.3f}"]
        )
    print(markdown(["", "images", "pixels right", "x FH for new markers"], rows))


if __name__ == "__main__":
    main()
