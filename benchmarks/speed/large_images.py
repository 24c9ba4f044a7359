"""Time and added memory for large images, each in a fresh process.

python -m benchmarks.speed.large_images [IMAGES] [--preset paper]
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
from afgraph_torch.apps.benchmark.images import from_a_camera, load_images, mosaic
from afgraph_torch.apps.benchmark.stopwatch import peak_memory, seconds


def measure(path: Path, preset: str, working_pixels: int | None) -> tuple[float, float]:
    """Seconds and added MB from the file to the labels, with the kernels already loaded."""
    cpu, model = torch.device("cpu"), af.AFGraph(preset, working_pixels=working_pixels)
    af.segment(np.asarray(Image.effect_noise((80, 80), 40)), 10, preset=preset, working_pixels=3000)
    before = psutil.Process().memory_info().rss / 1e6
    with peak_memory(cpu) as peak:
        times = [seconds(lambda: model(path, 10), cpu) for _ in range(3)]
    return float(np.median(times)), peak[0] - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="?", type=Path)
    parser.add_argument("--preset", default="paper")
    arguments = parser.parse_args()
    images = load_images(arguments.images, 10)
    cases = {
        "481 x 321": (images[0], None),
        "ten such tiles, working size lifted": (mosaic(images), None),
        "12 megapixels": (from_a_camera(images[0]), 200_000),
    }
    print("| JPEG file | seconds | added MB |\n|---|--:|--:|")
    for name, (pixels, working_pixels) in cases.items():
        context = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as process:
            Image.fromarray(pixels).save(path := Path(folder, "image.jpg"), quality=92)
            time, added = process.submit(measure, path, arguments.preset, working_pixels).result()
        print(f"| {name} | {time:.2f} | {added:.0f} |")


if __name__ == "__main__":
    main()
