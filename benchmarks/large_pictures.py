"""Time and added memory for large pictures, each in a fresh process.

python -m benchmarks.large_pictures [IMAGES]
"""

import argparse
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import torch
from PIL import Image

import afgraph_torch as af
from afgraph_torch.timing.stopwatch import peak_memory, seconds
from afgraph_torch.timing.suite import load_images, mosaic


def measure(path: Path, working_pixels: int | None) -> tuple[float, float]:
    """Seconds and added MB from the file to the labels, with the kernels already loaded."""
    cpu, model = torch.device("cpu"), af.AFGraph(working_pixels=working_pixels)
    af.segment(np.asarray(Image.effect_noise((80, 80), 40)), 10, working_pixels=3000)
    before = psutil.Process().memory_info().rss / 1e6
    with peak_memory(cpu) as peak:
        times = [seconds(lambda: model(path, 10), cpu) for _ in range(3)]
    return float(np.median(times)), peak[0] - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="?", type=Path)
    images = load_images(parser.parse_args().images, 10)
    large = np.asarray(Image.fromarray(images[0]).resize((4243, 2829)), np.float32)
    grain = np.random.default_rng(0).normal(0, 3, large.shape)  # as a camera's sensor adds
    cases = {
        "481 x 321": (images[0], None),
        "ten such tiles, working size lifted": (mosaic(images), None),
        "12 megapixels": ((large + grain).clip(0, 255).astype(np.uint8), 200_000),
    }
    print("| JPEG file | seconds | added MB |\n|---|--:|--:|")
    for name, (pixels, working_pixels) in cases.items():
        context = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as process:
            Image.fromarray(pixels).save(path := Path(folder, "picture.jpg"), quality=92)
            time, added = process.submit(measure, path, working_pixels).result()
        print(f"| {name} | {time:.2f} | {added:.0f} |")


if __name__ == "__main__":
    main()
