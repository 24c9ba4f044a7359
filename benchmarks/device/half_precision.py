"""What `precision="half"` changes, on the stand-in device: val scores, and counted memory traffic.

    python -m benchmarks.device.half_precision BSDS500 SETS [--every 1]

The stand-in rounds every map to float16, and sums a convolution in float32 as tensor cores do.
Its counts are not times.
"""

import argparse
from pathlib import Path

import numpy as np
import torch

import afgraph_torch as af
from afgraph_torch.images.canvas import Canvas
from afgraph_torch.metrics.objects import best_overlaps
from tests.device import simulated

from ..common.labelled_sets import least_area, read_set
from ..common.study import markdown

SETS = ("nuclei", "streets")


@torch.no_grad()
def traffic(model: af.AFGraph) -> float:
    """MB through memory in the edge network, for each of eight images of 481 x 321 pixels."""
    rgb, canvas = torch.rand(8, 3, 321, 481).to("sim"), Canvas([(321, 481)] * 8, simulated.DEVICE)
    model.adjacency.edges.maps(rgb[:1, :, :32, :32], Canvas([(32, 32)], simulated.DEVICE))
    simulated.reset()
    model.adjacency.edges.maps(rgb, canvas)
    return simulated.moved["memory"] / len(rgb) / 1e6


def scores(model: af.AFGraph, bsds500: Path, root: Path, every: int) -> list[float]:
    data = af.datasets.BSDS500(bsds500, "val")
    labels = enumerate(model.stream(data.images[::every]))
    found = [af.metrics.evaluate(x.cpu(), data.ground_truths(n * every)) for n, x in labels]
    results = [np.mean([each[name] for each in found]) for name in ("pri", "voi", "covering")]
    for name in SETS:
        images, truths = (each[::every] for each in read_set(root, name))
        pairs = zip(model.stream(images), truths, strict=True)
        results.append(
            np.mean([z for x, y in pairs for z in best_overlaps(x.cpu(), y, least_area(name))])
        )
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bsds500", metavar="BSDS500", type=Path)
    parser.add_argument("root", metavar="SETS", type=Path)
    parser.add_argument("--every", type=int, default=1, help="use every Nth image")
    arguments, rows = parser.parse_args(), []
    for preset in ("deep", "objects"):
        for precision in ("full", "half"):
            model = af.AFGraph(preset, device="sim", precision=precision, batch_size=2)
            own = scores(model, arguments.bsds500, arguments.root, arguments.every)
            rows.append(
                [f"`{preset}`, {precision}", *(f"{x:.4f}" for x in own), f"{traffic(model):.0f}"]
            )
    head = ["", "PRI", "VoI", "covering", *(f"overlap, {x}" for x in SETS), "MB in the network"]
    print(markdown(head, rows))


if __name__ == "__main__":
    main()
