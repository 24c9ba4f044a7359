"""What a GPU would pay for, and whether it would give the CPU's labels, on the stand-in device.

These are counts, not times. Run from the checkout:

    python -m benchmarks.device.device_counts [IMAGES] [--presets paper contour]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch

import afgraph_torch as af
from afgraph_torch.apps.benchmark.images import load_images, stacked
from tests.device import simulated

from ..common.study import markdown


def counted(model: af.AFGraph, images: Any) -> tuple[list[torch.Tensor], list[str]]:
    """The labels, and the counts from the pixels to the device's labels, at the automatic k."""
    simulated.reset()
    labels = model(images)
    blocking = simulated.uploads.total() - simulated.uploads["non_blocking"]
    counts = simulated.ops.total(), simulated.syncs.total() + blocking, simulated.moved["serial"]
    cells = [f"{count:,}" for count in (*counts, simulated.moved["down"] // 1000 // len(images))]
    cells.append(f"{simulated.moved['memory'] / len(images) / 1e9:.3f}")
    return [each.cpu() for each in labels], cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="?", type=Path)
    parser.add_argument(
        "--presets", nargs="+", default=["paper", "parallel", "contour", "deep", "objects"]
    )
    arguments = parser.parse_args()
    images = load_images(arguments.images, 16)
    cropped = [each[3 * n :, 5 * n :] for n, each in enumerate(images)]
    costs, checks = [], []
    for preset in arguments.presets:
        model = af.AFGraph(preset, device="sim")
        model(images[0][:32, :32])  # the weights go up once
        batches = {"1": images[:1], "16 sizes": cropped}
        if model.options.oversegmenter != "paper":
            stack = stacked(load_images(arguments.images, 32)).to("sim")
            mixed = [x.mT.contiguous() if n % 3 == 0 else x for n, x in enumerate(stack)]
            batches = {"32 on the device": stack, "a third of them upright": mixed, **batches}
        for name, batch in batches.items():
            labels, counts = counted(model, batch)
            costs.append([f"`{preset}`", name, *counts])
        on_cpu, again = af.AFGraph(preset)(cropped), counted(model, cropped)[0]
        rand = [af.metrics.evaluate(*pair)["pri"] for pair in zip(labels, on_cpu, strict=True)]
        repeats = sum(map(torch.equal, labels, again))
        checks.append([f"`{preset}`", f"{np.median(rand):.4f}", f"{min(rand):.4f}", f"{repeats}"])
    print(
        markdown(
            [
                "",
                "batch",
                "operations",
                "waits",
                "serial steps",
                "kB an image to the host",
                "GB an image",
            ],
            costs,
        )
    )
    print()
    print(markdown(["", "Rand index to the CPU: median", "least", "equal in two runs"], checks))


if __name__ == "__main__":
    main()
