"""Operations and host waits of the matrix stages on the stand-in device, by batch size.

On a GPU these counts, not arithmetic, are the cost. Run from the checkout:

    python -m benchmarks.device_counts [IMAGES]
"""

import argparse
from pathlib import Path

import afgraph_torch as af
from afgraph_torch.timing.suite import load_images
from tests.device import simulated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="?", type=Path)
    images = load_images(parser.parse_args().images, 16)
    print("| preset | batch | operations | waits | uploads |\n|---|--:|--:|--:|--:|")
    for preset in ("paper", "fast", "contour"):
        model = af.AFGraph(preset, device="sim")
        superpixels = model.oversegment(images)
        for size in (1, 16):
            simulated.reset()
            model(images[:size], 10, superpixels=superpixels[:size])
            counts = (each.total() for each in (simulated.ops, simulated.syncs, simulated.uploads))
            print(f"| {preset} | {size} | {' | '.join(map(str, counts))} |")


if __name__ == "__main__":
    main()
